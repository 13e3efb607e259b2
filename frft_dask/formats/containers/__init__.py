"""Read files that hold named arrays: HDF5, NetCDF, MATLAB and NumPy.

Each reader lists a file's `Contents`, and `variables.py` makes a recording of one of its arrays.
"""
