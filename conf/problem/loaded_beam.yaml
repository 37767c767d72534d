# A beam on two supports, under a point load.
domain: {x: [0, 1]}
fields: [w]
parameters: {EI: 1, P: 48}
equations:
  - EI*w'''' = P*delta(x - 0.5)
conditions:
  - w = 0 on boundary
  - w'' = 0 on boundary
exact: {w: "P*min(x, 1 - x)*(3 - 4*min(x, 1 - x)^2)/(48*EI)"}
