"""The default solver: a solved base state on adapted meshes, with an error estimate."""
