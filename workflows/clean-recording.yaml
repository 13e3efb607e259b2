# yaml-language-server: $schema=workflow.schema.json
# Remove chirps frame by frame, and add the frames up into a recording again.
input:
  path: ../frft-demo/pings.zarr
  frames: {length: 512, hop: 128, window: hann}
steps:
  - remove_chirps: {max_chirps: 2}
  - save: {name: cleaned, merge_frames: true}
output:
  path: ../frft-demo/clean-recording.zarr
