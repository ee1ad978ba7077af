"""Find periodic orbits without an initial guess: from a resonance, a linear mode or a box."""
