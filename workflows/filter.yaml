# yaml-language-server: $schema=workflow.schema.json
# Keep only what lies near the rising chirps in the domain that focuses them.
input:
  path: ../frft-demo/pings.zarr
steps:
  - filter: {order: 1.24, keep: [[520, 630]]}
  - save: filtered
output:
  path: ../frft-demo/filter.zarr
