# Kovasznay's flow behind a grid, at Reynolds number 40.
domain: {x: [-0.5, 1], y: [-0.5, 1.5]}
fields: [u, v, p]
parameters:
  nu: 1/40
  decay: sqrt(1/(4*nu^2) + 4*pi^2) - 1/(2*nu)
  U: 1 - exp(-decay*x)*cos(2*pi*y)
  V: -decay/(2*pi)*exp(-decay*x)*sin(2*pi*y)
  P: (1 - exp(-2*decay*x))/2
equations:
  - u*u_x + v*u_y + p_x = nu*laplacian(u)
  - u*v_x + v*v_y + p_y = nu*laplacian(v)
  - u_x + v_y = 0
conditions:
  - u = U at x = -0.5
  - u = U at y = -0.5
  - u = U at y = 1.5
  - v = V on boundary
  - p = P at x = 1
exact: {u: U, v: V, p: P}
