# yaml-language-server: $schema=workflow.schema.json
# Correlate each signal with a known pulse, weighted by the signal's noise. `frft-dask demo` makes the input.
input:
  path: ../frft-demo/pings.zarr
steps:
  # Or give a recording of the pulse as it was sent: `replica: sent.wav`.
  - compress: {replica: {rate: -3.2e6, duration: 0.008, frequency: -3600}, whiten: true}
  - save: {name: compressed, as: magnitude}
output:
  path: ../frft-demo/compress.zarr
