# A steel beam under its load. E and I are ordinary names.
domain: {x: [0, 3]}
fields: [w]
parameters: {E: 2.1e11, I: 8e-6, load: -500}
equations:
  - E*I*w_xxxx = load
conditions:
  - w = 0 at x = 0
  - w_x = 0 at x = 0
  - w_xx = 0 at x = 3
  - w_xxx = 0 at x = 3
exact: {w: load*x^2*(54 - 12*x + x^2)/(24*E*I)}
