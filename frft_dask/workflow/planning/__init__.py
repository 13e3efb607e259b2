"""Work out from shapes alone the units, their memory, the chunks of the outputs, and any staging copies."""
