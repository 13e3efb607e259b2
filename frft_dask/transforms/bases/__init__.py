"""Orthonormal eigenbases, held as their even and odd halves."""
