"""Piecewise polynomials: the form in which every solution is evaluated and stored."""
