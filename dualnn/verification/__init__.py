"""The test of a finished solution against the user's own text, before convergence is claimed."""
