"""Pseudo-arclength continuation of periodic orbits, and the location of their bifurcations.

A "path" is any solution curve that is continued: a branch of orbits in one parameter, or a curve
of bifurcations in two. Its "leading" parameter is the one that has a target. A "free cycle" is a
periodic orbit of an autonomous system, and a "fork" is a branch point.
"""
