"""Arithmetic on shapes: the units, their memory, the chunks of the outputs, and staging."""
