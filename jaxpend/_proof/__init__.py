"""Computer-assisted proofs of periodic orbits, in Arb's ball arithmetic (Johansson 2017).

Krawczyk's test is applied to the multiple shooting equations, with the flow enclosed by validated
Taylor steps. `docs/proofs.md` has the argument.
"""
