"""The public functions check their arguments here, and take and return arrays of NumPy, Dask and xarray."""
