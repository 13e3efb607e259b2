"""Turn YAML into checked models, and report every fault with its line."""
