"""Orthogonal polynomials and Gauss rules, on the interval and the triangle."""
