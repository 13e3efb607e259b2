# yaml-language-server: $schema=workflow.schema.json
# Measure each particle's rings in a stack of holograms. `frft-dask demo` makes the input.
input:
  path: ../frft-demo/holograms.zarr
  axes: [y, x]
steps:
  - divide: ../frft-demo/background.png
  - find_chirps: {max_chirps: 20}
output:
  path: ../frft-demo/find-particles.zarr
