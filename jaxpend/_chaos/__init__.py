"""The rest of the portrait: manifolds, rotation numbers, Lyapunov exponents and basins."""
