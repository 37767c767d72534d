# A round inclusion, 50 times as conductive, in a uniform gradient.
domain: {x: [-1, 1], y: [-1, 1]}
shapes:
  fibre: circle(0, 0, 0.4)
fields: [u]
parameters:
  k: where(inside(fibre), 50, 1)
equations:
  - d(k*u_x, x) + d(k*u_y, y) = 0
conditions:
  - u = x*(1 - 49/51*0.16/(x^2 + y^2)) on boundary
exact:
  u: where(inside(fibre), 2/51*x, x*(1 - 49/51*0.16/(x^2 + y^2)))
