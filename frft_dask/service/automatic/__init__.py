"""`find` and `clean`: a workflow is chosen from trials on a sample of the data, and run."""
