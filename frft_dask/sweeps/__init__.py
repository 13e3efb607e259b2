"""Locate the peaks of sweeps of NumPy arrays: a whole scene's best order, separate targets, and a replica's echoes."""
