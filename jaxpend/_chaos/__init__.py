"""Invariant manifolds, rotation numbers, Lyapunov exponents, basins and orbit diagrams."""
