# yaml-language-server: $schema=workflow.schema.json
# Remove rings that are tilted and that multiply the scene, and never touch a dark surround.
input:
  path: ../frft-demo/images.zarr
  axes: [y, x]
steps:
  - log
  # For colour images, add `shared: colour`.
  - remove_chirps: {curved: true, mask: auto}
  - exp
  - save: {name: cleaned, dtype: uint8}
output:
  path: ../frft-demo/clean-tilted-rings.zarr
