"""Apply a workflow to a collection. Every member gets a program of its own, as if it were the whole input."""
