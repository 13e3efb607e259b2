"""Find, fit and remove chirps in NumPy arrays.

Within this package the unit of time is the sample: frequencies are in cycles per sample, and rates in
cycles per sample squared.
"""
