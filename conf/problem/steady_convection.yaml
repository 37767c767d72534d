# A boundary layer of width 1/alpha at x = 1.
domain: {x: [0, 1]}
fields: [u]
parameters: {alpha: 50}
equations:
  - alpha*u_x = u_xx
conditions:
  - u = 0 at x = 0
  - u = 1 at x = 1
exact:
  u: (exp(alpha*(x - 1)) - exp(-alpha))/(1 - exp(-alpha))
