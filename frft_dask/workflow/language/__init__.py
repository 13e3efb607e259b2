"""From YAML to checked models, with every fault reported by its line."""
