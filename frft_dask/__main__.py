"""Run the command line as ``python -m frft_dask``."""

from frft_dask.cli.main import main

if __name__ == "__main__":
    main()
