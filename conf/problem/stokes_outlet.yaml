# Creeping flow in a channel, with the pressure given at the outlet.
domain: {x: [0, 3], y: [-1, 1]}
fields: [u, v, p]
equations:
  - p_x = laplacian(u)
  - p_y = laplacian(v)
  - div(u, v) = 0
conditions:
  - p = 0 at x = 3
  - u = 1 - y^2 elsewhere
  - v = 0 on boundary
exact: {u: 1 - y^2, p: 6 - 2*x}
