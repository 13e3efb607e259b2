# yaml-language-server: $schema=workflow.schema.json
# Find the position and the depth of each particle in a movie of holograms. `frft-dask demo` makes the input.
# Lengths are in micrometres. The table has center_y, center_x and distance: frft-dask export RESULT particles.csv
input:
  path: ../frft-demo/movie.zarr
  axes: [-2, -1]
  spacing: 2.2
steps:
  - reduce: {name: background, along: 0, statistic: median}
  - divide: background
  - sweep: {distances: {start: 2000, stop: 4500, count: 51}, wavelength: 0.532, peaks: 8, min_snr_db: 20}
output:
  path: ../frft-demo/hologram-movie.zarr
