"""One path follower, and the branches, bifurcations and curves that it traces."""
