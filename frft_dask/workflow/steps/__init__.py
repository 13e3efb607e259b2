"""Define the steps of a workflow. A new step is a module here and a field of `schema.Entry`."""
