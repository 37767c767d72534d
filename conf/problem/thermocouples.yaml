# Conductivity and heat transfer coefficient of a cooling slab, from three thermocouples.
domain: {x: [0, 0.02], t: [0, 120]}
fields: [T]
parameters: {rho_c: 3.9e6}
unknowns: {k: 50, h: 200}
data: thermocouples.csv
equations:
  - rho_c*T_t = k*T_xx
conditions:
  - T = 300 at t = 0
  - T_x = 0 at x = 0
  - -k*T_x = h*(T - 25) at x = 0.02
