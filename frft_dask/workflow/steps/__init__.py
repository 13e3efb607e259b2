"""The steps. A new one is a module here and a field of `schema.Entry`."""
