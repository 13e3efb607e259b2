"""Write transforms that are products and FFTs as a `Formula`, and run that on the kernels or on SciPy."""
