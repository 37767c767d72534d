# A conductivity that varies along a rod, from a noisy profile.
domain: {x: [0, 1]}
fields: [u]
unknowns: {k(x): 1}
data: conductivity_profile.csv
equations:
  - -d(k(x)*u_x, x) = 1
conditions:
  - u = 0 at x = 0
  - k(x)*u_x = 1 at x = 1
