# yaml-language-server: $schema=workflow.schema.json
# Take other radars' sweeps out of the ramps of a car's FMCW radar. The targets are steady tones, and stay.
input:
  path: ../frft-demo/ramps.zarr  # The samples are complex, and the last axis is the time within a ramp.
steps:
  # Keep `max_chirps` high, since a sweep through the receiver's filter may get more than one row.
  - remove_chirps: {max_chirps: 6, curved: true}
  - save: cleaned
output:
  path: ../frft-demo/ramps-cleaned.zarr
