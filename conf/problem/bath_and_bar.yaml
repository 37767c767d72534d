# A stirred bath R(t) cools as it warms a bar, whose far end is insulated.
domain: {x: [0, 1], t: [0, 1]}
fields: [T, R(t)]
parameters: {h: 2}
equations:
  - ∂T/∂t = ∂²T/∂x²
  - R' = h*(T(0, t) - R)
conditions:
  - T(x, 0) = (1 - x)^2
  - R(0) = 2
  - T_n = h*(R - T) at x = 0
  - T_n = 0 elsewhere
outputs:
  heat: R + integral(T)
