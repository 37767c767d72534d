# Zabusky and Kruskal's cosine, which breaks into solitons.
domain: {x: [-1, 1], t: [0, 1]}
fields: [u]
equations:
  - u_t + u*u_x + 0.022^2*u_xxx = 0
conditions:
  - u = cos(pi*x) at t = 0
  - periodic in x
