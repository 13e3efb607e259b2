"""Transforms that are products and FFTs: written as a `Formula`, and run by the kernels or by SciPy."""
