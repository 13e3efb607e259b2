# yaml-language-server: $schema=workflow.schema.json
# Take each signal through a stretch of dispersion and a time lens.
input:
  path: ../frft-demo/pings.zarr
  axes: [-1]
steps:
  - lct: {matrix: [[1, 0.5], [-0.4, 0.8]]}
  - save: transformed
output:
  path: ../frft-demo/lct.zarr
