"""Periodic orbits: their equations, their multipliers, and the two Newton solves."""
