# yaml-language-server: $schema=workflow.schema.json
# Sweep the orders, and measure up to three chirps in each signal. `frft-dask demo` makes the input.
input:
  path: ../frft-demo/pings.zarr
steps:
  - sweep: {orders: {start: 0, stop: 2, count: 201}, method: polyphase}
  - find_chirps: {max_chirps: 3}
output:
  path: ../frft-demo/find-chirps.zarr
