"""Score the searches on made (synthetic) and real signals and images. `make score` runs it."""
