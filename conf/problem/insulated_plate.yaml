# Only fluxes are given, so the mean fixes the constant.
domain: {x: [0, 1], y: [0, 1]}
fields: [u]
equations:
  - -div(grad(u)) = 2*pi^2*cos(pi*x)*cos(pi*y)
conditions:
  - u_n = 0 on boundary
  - integral(u) = 0
exact: {u: cos(pi*x)*cos(pi*y)}
