"""The response diagram: search for periodic orbits, and continue the branches through them."""
