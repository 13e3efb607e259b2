"""Provide what every layer shares: errors, types, boxes, threads and the machine's limits."""
