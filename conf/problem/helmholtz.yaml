domain: {x: [0, 1], y: [0, 1]}
fields: [u]
equations:
  - -laplacian(u) - (4*pi)^2*u = (4*pi)^2*sin(4*pi*x)*sin(4*pi*y)
conditions:
  - u = 0 at x = 0
  - u = 0 at x = 1
  - u = 0 at y = 0
  - u = 0 at y = 1
exact: {u: sin(4*pi*x)*sin(4*pi*y)}
