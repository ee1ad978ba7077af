"""`Branch`, `Curve` and `Bifurcation`, and the public functions that compute them."""
