# A furnace lining whose conductivity is a table of its temperature.
domain: {x: [0, 0.2]}
fields: [T]
tables:
  k: [[250, 600, 1000, 1400], [0.9, 1.1, 1.5, 2.2]]
equations:
  - div(k(T)*grad(T)) = 0
conditions:
  - T(0) = 1300
  - T(0.2) = 300
outputs:
  flux: value(-k(T)*T' at x = 0.2)
