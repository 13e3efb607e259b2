"""From a YAML file to a program of steps, and to the units in which it will run."""
