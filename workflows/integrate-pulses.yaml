# yaml-language-server: $schema=workflow.schema.json
# Integrate over pulses: at each order, sum the power over all pings. `frft-dask demo` makes the input.
# A chirp that is too faint in any one ping peaks in `power`. Without `as`, the sum is coherent.
input:
  path: ../frft-demo/pings.zarr
steps:
  - sweep: {orders: {start: 0.5, stop: 1.5, count: 101}}
  - reduce: {name: power, of: sweep, along: 0, statistic: sum, as: power}
output:
  path: ../frft-demo/integrate-pulses.zarr
