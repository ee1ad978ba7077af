"""The unperturbed system, its resonances, and Melnikov's method."""
