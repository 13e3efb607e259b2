# yaml-language-server: $schema=workflow.schema.json
# Find the distance at which each hologram is sharp, and save it there. Lengths are in the spacing's unit.
input:
  path: ../frft-demo/holograms.zarr
  axes: [y, x]
steps:
  - divide: ../frft-demo/background.png
  # For a complex field of cells, add `measure: flat`.
  - autofocus: {distances: [1000, 4000], wavelength: 0.5}
  - save: {name: sharp, as: magnitude}
output:
  path: ../frft-demo/autofocus.zarr
