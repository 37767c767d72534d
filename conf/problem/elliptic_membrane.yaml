# NAFEMS LE1, a plate with an elliptic hole, whose published stress is 92.7 MPa.
domain: {x: [0, 3.25], y: [0, 2.75]}
shapes:
  outer: ellipse(0, 0, 3.25, 2.75)
  inner: ellipse(0, 0, 2, 1)
region: outer - inner
fields: [u, v]
parameters:
  E: 210e9
  nu: 0.3
  s_xx: E/(1 - nu^2)*(u_x + nu*v_y)
  s_yy: E/(1 - nu^2)*(v_y + nu*u_x)
  s_xy: E/(2*(1 + nu))*(u_y + v_x)
equations:
  - d(s_xx, x) + d(s_xy, y) = 0
  - d(s_xy, x) + d(s_yy, y) = 0
conditions:
  - s_xx*n_x + s_xy*n_y = 10e6*n_x on outer
  - s_xy*n_x + s_yy*n_y = 10e6*n_y on outer
  - s_xx*n_x + s_xy*n_y = 0 on inner
  - s_xy*n_x + s_yy*n_y = 0 on inner
  - u = 0 at x = 0
  - s_xy = 0 at x = 0
  - v = 0 at y = 0
  - s_xy = 0 at y = 0
outputs:
  stress: value(s_yy at x = 2, y = 0)
