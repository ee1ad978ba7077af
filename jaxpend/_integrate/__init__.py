"""Numerical integration: the Diffrax call, the Taylor solver, error control, events and batches."""
