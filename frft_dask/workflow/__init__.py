"""Turn a YAML file into a program of steps, and divide that into the passes and units in which it will run."""
