# Burgers' equations in a periodic square, where a cellular flow steepens into fronts.
domain: {x: [0, 1], y: [0, 1], t: [0, 0.5]}
fields: [u, v]
parameters: {nu: 0.01}
equations:
  - u_t + u*u_x + v*u_y = nu*laplacian(u)
  - v_t + u*v_x + v*v_y = nu*laplacian(v)
conditions:
  - u = sin(2*pi*x)*cos(2*pi*y) at t = 0
  - v = sin(2*pi*x)*0.3 - cos(2*pi*x)*sin(2*pi*y) at t = 0
  - periodic in x
  - periodic in y
