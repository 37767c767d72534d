# Steady flow past a cylinder in a channel: benchmark 2D-1 of Schäfer and Turek (1996).
domain: {x: [0, 2.2], y: [0, 0.41]}
shapes: {cylinder: "circle(0.2, 0.2, 0.05)"}
region: box - cylinder
fields: [u, v, p]
parameters: {nu: 0.001, peak: 0.3, mean: 2*peak/3, diameter: 0.1}
equations:
  - u*u_x + v*u_y + p_x = nu*laplacian(u)
  - u*v_x + v*v_y + p_y = nu*laplacian(v)
  - u_x + v_y = 0
conditions:
  - u = 4*peak*y*(0.41 - y)/0.41^2 at x = 0
  - v = 0 at x = 0
  - nu*u_x = p at x = 2.2
  - v_x = 0 at x = 2.2
  - u = 0 elsewhere
  - v = 0 elsewhere
outputs:
  drag: 2*integral(p*n_x - nu*u_n on cylinder)/(mean^2*diameter)
