domain: {x: [0, 2*pi], t: [0, 1]}
fields: [u]
parameters: {beta: 40}
equations:
  - u_t + beta*u_x = 0
conditions:
  - u = sin(x) at t = 0
  - periodic in x
exact: {u: sin(x - beta*t)}
