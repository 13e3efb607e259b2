"""Measure speed and memory, mostly as ratios within one run. `python -m benchmarks --help` shows how to run them."""
