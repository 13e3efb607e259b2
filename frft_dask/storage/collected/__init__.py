"""The result of a collection: who its members are, what is done of each, and the packs that hold their values."""
