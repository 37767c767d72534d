# A sine wave that steepens into a viscous shock.
domain: {x: [-1, 1], t: [0, 1]}
fields: [u]
parameters: {nu: 0.01/pi}
equations:
  - u_t + u*u_x = nu*u_xx
conditions:
  - u = -sin(pi*x) at t = 0
  - u = 0 at x = -1
  - u = 0 at x = 1
