# Two solutions for lambda below 3.5138, and none above. For lambda = 1, height = 4 gives the upper.
domain: {x: [0, 1]}
fields: [u]
parameters: {lambda: 1, height: 0}
equations:
  - u_xx + lambda*exp(u) = 0
conditions:
  - u = 0 at x = 0
  - u = 0 at x = 1
guess: {u: height*sin(pi*x)}
