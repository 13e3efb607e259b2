"""The members of a result: who they are, and what is done of each."""
