# The first guesses are far from the truth.
domain: {t: [0, 3]}
fields: [X, Y, Z]
unknowns: {sigma: 1, rho: 1, beta: 1}
data: lorenz.csv
equations:
  - X_t = sigma*(Y - X)
  - Y_t = X*(rho - Z) - Y
  - Z_t = X*Y - beta*Z
conditions:
  - X = -8 at t = 0
  - Y = 7 at t = 0
  - Z = 27 at t = 0
