"""Melnikov's method, and the equilibria, periods and resonances of the unperturbed system."""
