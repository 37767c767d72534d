"""What a solve returns: the solution, and what a fit says of its unknowns."""
