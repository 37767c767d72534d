# Two species that diffuse and turn into each other.
domain: {x: [0, 1], t: [0, 2]}
fields: [a, b]
parameters: {D: 0.1, gamma: 3}
equations:
  - a_t = D*a_xx + gamma*(b - a)
  - b_t = D*b_xx + gamma*(a - b)
conditions:
  - a = 2*cos(pi*x) at t = 0
  - b = 0 at t = 0
  - a_x = 0 at x = 0
  - a_x = 0 at x = 1
  - b_x = 0 at x = 0
  - b_x = 0 at x = 1
exact:
  a: cos(pi*x)*exp(-D*pi^2*t)*(1 + exp(-2*gamma*t))
  b: cos(pi*x)*exp(-D*pi^2*t)*(1 - exp(-2*gamma*t))
