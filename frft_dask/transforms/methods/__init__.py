"""One module for each method, each an immutable plan for a length and an order. `catalogue` lists them."""
