# Black and Scholes: the payoff is given at the final time.
domain: {S: [0, 4], t: [0, 1]}
fields: [V]
parameters: {sigma: 0.3, r: 0.05}
equations:
  - V_t + sigma^2*S^2*V_SS/2 + r*S*V_S = r*V
conditions:
  - V = max(1 - S, 0) at t = 1
  - V = 0 at S = 4
outputs:
  price: value(V at S = 1, t = 0)
