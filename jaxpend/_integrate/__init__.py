"""The Diffrax call, the Taylor solver with its series rules, and the layout of batches."""
