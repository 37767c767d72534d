# Poisson's equation with a re-entrant corner, where the gradient is infinite.
domain: {x: [-1, 1], y: [-1, 1]}
shapes:
  notch: rectangle(0, 0, 1, 1)
region: box - notch
fields: [u]
equations:
  - -laplacian(u) = 1
conditions:
  - u = 0 on boundary
outputs:
  energy: integral(u)
  middle: value(u at x = -0.5, y = -0.5)
