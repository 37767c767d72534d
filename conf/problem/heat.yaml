# Conduction in a rod: one end held, one insulated.
domain: {x: [0, 1], t: [0, 1]}
fields: [u]
parameters: {kappa: 1}
equations:
  - u_t = kappa*u_xx
conditions:
  - u = 1 + sin(pi*x/2) at t = 0
  - u = 1 at x = 0
  - u_x = 0 at x = 1
exact: {u: 1 + sin(pi*x/2)*exp(-pi^2*kappa*t/4)}
