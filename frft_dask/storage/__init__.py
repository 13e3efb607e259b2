"""Access to bytes and to Zarr, wherever they are kept. `sources` and `results` build on that."""
