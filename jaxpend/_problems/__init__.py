"""The problems that the follower solves: periodic orbits by multiple shooting.

The unknowns are the shooting nodes, then any unknown of the problem's own, and then the free
parameters. A "free cycle" is a periodic orbit of an autonomous system.
"""
