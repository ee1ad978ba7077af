"""The bifurcations of periodic orbits: their test functions, defining systems and normal forms."""
