# Two phases separate, with thin fronts between them.
domain: {x: [-1, 1], t: [0, 1]}
fields: [u]
equations:
  - u_t = 1e-4*u_xx + 5*u - 5*u^3
conditions:
  - u = x^2*cos(pi*x) at t = 0
  - periodic in x
