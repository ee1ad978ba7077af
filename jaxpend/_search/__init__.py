"""Orbits without a guess: from a resonance, or from a box."""
