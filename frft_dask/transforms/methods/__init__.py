"""Each method has a module here, with a formula of FFTs or a plan on an eigenbasis. `catalogue` lists them."""
