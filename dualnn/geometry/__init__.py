"""The domain, and polynomials and quadrature on it."""
