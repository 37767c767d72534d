"""Values of piecewise fields: at points, in expressions and integrals, and as outputs."""
