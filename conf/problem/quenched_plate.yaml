# A hot plate whose edges are suddenly held at zero.
domain: {x: [0, 1], y: [0, 1], t: [0, 0.1]}
fields: [u]
equations:
  - u_t = laplacian(u)
conditions:
  - u = 1 at t = 0
  - u = 0 on boundary
