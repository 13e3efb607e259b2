"""What every layer shares: errors, types, boxes, threads and the machine."""
