"""The transforms on NumPy arrays: one module a method, each an immutable plan for a length."""
