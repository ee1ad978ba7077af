"""Proofs of periodic orbits, in ball arithmetic. `docs/proofs.md` has the argument."""
