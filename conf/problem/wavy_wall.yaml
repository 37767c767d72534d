# A channel with a wavy, convective wall.
domain: {x: [0, 2], y: [0, 1.3]}
shapes:
  channel: y < 1 + 0.2*sin(2*pi*x)
region: channel
fields: [u]
equations:
  - 2*u_x - laplacian(u) = 2*exp(x)*cos(y)
conditions:
  - u_n + u = exp(x)*(cos(y)*(1 + n_x) - sin(y)*n_y) on channel
  - u_y = 0 at y = 0
  - u = exp(x)*cos(y) elsewhere
exact: {u: exp(x)*cos(y)}
