# Fifty periods of a forced response.
domain: {x: [0, 1], t: [0, 50]}
fields: [u]
equations:
  - u_t = u_xx + sin(pi*x)*(2*pi*cos(2*pi*t) + pi^2*sin(2*pi*t))
conditions:
  - u = 0 at t = 0
  - u = 0 at x = 0
  - u = 0 at x = 1
exact: {u: sin(pi*x)*sin(2*pi*t)}
