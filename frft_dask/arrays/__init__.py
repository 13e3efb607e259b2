"""The public functions: NumPy, Dask and xarray in and out."""
