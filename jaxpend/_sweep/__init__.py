"""Any JAX function of a system over a grid of parameters."""
