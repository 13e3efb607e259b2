"""A workflow on a collection: every member gets a program of its own, as if it were the whole input."""
