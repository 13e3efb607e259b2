"""Keep track of the members of a result: which they are, and what is done of each."""
