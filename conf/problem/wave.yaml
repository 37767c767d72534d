domain: {x: [0, 1], t: [0, 1]}
fields: [u]
equations:
  - u_tt = 4*u_xx
conditions:
  - u = sin(pi*x) + sin(4*pi*x)/2 at t = 0
  - u_t = 0 at t = 0
  - u = 0 at x = 0
  - u = 0 at x = 1
exact: {u: sin(pi*x)*cos(2*pi*t) + sin(4*pi*x)*cos(8*pi*t)/2}
