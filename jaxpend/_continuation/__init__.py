"""Pseudo-arclength continuation of the zeros of F: R^(n+1) → R^n. It knows no ODE.

A `Problem` has the equations, its monitors watch the solutions, and `follow` traces them. A "path"
is a solution curve in scaled unknowns. The last unknown is the "leading" parameter: the one that
has a target.
"""
