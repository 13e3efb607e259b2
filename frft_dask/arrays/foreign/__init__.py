"""Transform the arrays of PyTorch, JAX, CuPy, and any library that follows the array API."""
