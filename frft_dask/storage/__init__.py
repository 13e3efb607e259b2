"""Give access to bytes and to Zarr, wherever they are kept. `sources`, `results` and `members` build on that."""
