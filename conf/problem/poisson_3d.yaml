# Dirichlet, Neumann and Robin faces on a box.
domain: {x: [0, 1], y: [0, 2], z: [-1, 0]}
fields: [u]
equations:
  - laplacian(u) = -exp(x)*sin(y)*cos(z)
conditions:
  - u = sin(y)*cos(z) at x = 0
  - u_x = u at x = 1
  - u = 0 at y = 0
  - u = exp(x)*sin(2)*cos(z) at y = 2
  - u = exp(x)*sin(y)*cos(1) at z = -1
  - u_z = 0 at z = 0
exact: {u: exp(x)*sin(y)*cos(z)}
