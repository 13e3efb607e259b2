"""Tables and pages from a result."""
