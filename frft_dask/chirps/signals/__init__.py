"""Search signals for chirps, mostly in code that Numba compiles. Start at `pursuit`; docs/design.md has a map.

Times are in samples, phases in cycles, and frequencies and rates in those two.
"""
