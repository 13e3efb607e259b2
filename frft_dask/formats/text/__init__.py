"""Tables in text files. `delimited.py` takes one from its first lines to a recording, by the other modules."""
