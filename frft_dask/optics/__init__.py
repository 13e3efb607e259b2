"""Light on its way from one plane to another: propagation, and the search for the plane of focus."""
