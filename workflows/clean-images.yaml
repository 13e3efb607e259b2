# yaml-language-server: $schema=workflow.schema.json
# Remove interference rings from each image.
input:
  path: ../frft-demo/images.zarr
  axes: [-2, -1]
steps:
  - remove_chirps
  - save: {name: cleaned, dtype: uint8}
output:
  path: ../frft-demo/clean-images.zarr
