"""Build orthonormal eigenbases, which are held as their even and odd halves."""
