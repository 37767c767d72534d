# Pure transport of a jump. Knots cannot follow it, so ask for about tol=0.05.
domain: {x: [0, 1], t: [0, 1]}
fields: [u]
parameters: {alpha: 0.5}
equations:
  - u_t + alpha*u_x = 0
conditions:
  - u = where(x < 0.25, 2, 1) at t = 0
  - u = 2 at x = 0
exact:
  u: where(x < 0.25 + alpha*t, 2, 1)
