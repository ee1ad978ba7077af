"""Periodic orbits of forced and autonomous systems: shooting, Newton's method and stability."""
