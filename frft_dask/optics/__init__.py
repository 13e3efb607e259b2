"""Follow light from one plane to another: propagate it, find its plane of focus, and retrieve its phase."""
