# A block with a graded conductivity, heated through one face and cooled at the others.
domain: {x: [0, 1], y: [0, 1], z: [0, 1], t: [0, 1]}
fields: [T]
parameters: {k: 1 + x*y*z}
equations:
  - T_t = div(k*grad(T))
conditions:
  - T = 0 at t = 0
  - k*T_n = 10*t^2*sin(pi*y)^2*sin(pi*z)^2 at x = 0
  - k*T_n = -T elsewhere
