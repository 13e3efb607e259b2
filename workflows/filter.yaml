# yaml-language-server: $schema=workflow.schema.json
# Transform to the order that focuses the rising chirps, keep only what lies near them, and transform back.
input:
  path: ../frft-demo/pings.zarr
steps:
  - filter: {order: 1.24, keep: [[520, 630]]}
  - save: filtered
output:
  path: ../frft-demo/filter.zarr
