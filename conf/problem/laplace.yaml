domain: {x: [0, 1]}
fields: [u]
equations:
  - 0 = u_xx
conditions:
  - u = 0 at x = 0
  - u = 1 at x = 1
exact: {u: x}
