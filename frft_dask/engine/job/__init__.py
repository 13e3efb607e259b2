"""One job, from preparing and claiming it to driving it and summing it up."""
