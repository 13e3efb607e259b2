# yaml-language-server: $schema=workflow.schema.json
# Transform each image with a different order along each axis, by an eigenbasis, and store the result in shards.
input:
  path: ../frft-demo/images.zarr
  axes: [-2, -1]
steps:
  - transform: {order: [0.6, 0.3], method: candan}
  - save: spectrum
output:
  path: ../frft-demo/transform-images.zarr
  chunks: [1, 64, 64]
  shards: [2, -1, -1]
