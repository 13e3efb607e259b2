# yaml-language-server: $schema=workflow.schema.json
# Propagate a part of each hologram to one known distance.
# The method `fresnel` gives larger pixels, as an object that is larger than the sensor needs.
input:
  path: ../frft-demo/holograms.zarr
  axes: [y, x]
steps:
  - crop: {x: [0, 256]}
  - highpass: 20
  - propagate: {distance: 2500, wavelength: 0.5, method: fresnel}
  - save: {name: field, as: magnitude}
output:
  path: ../frft-demo/propagate.zarr
