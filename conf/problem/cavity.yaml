# A cavity under a moving lid, at Reynolds number 1000. The pressure is infinite at the lid's ends.
domain: {x: [0, 1], y: [0, 1]}
fields: [u, v, p]
parameters: {nu: 0.001}
equations:
  - u*u_x + v*u_y + p_x = nu*laplacian(u)
  - u*v_x + v*v_y + p_y = nu*laplacian(v)
  - u_x + v_y = 0
conditions:
  - u = 1 at y = 1
  - u = 0 elsewhere
  - v = 0 on boundary
  - integral(p) = 0
tol_fields: [u, v]
