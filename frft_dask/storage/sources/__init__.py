"""Inputs: finding the array, reading it, its sampling, and whether it has changed."""
