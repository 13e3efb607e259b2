"""One module for each method: a formula of FFTs, or a plan on an eigenbasis. `catalogue` lists them."""
