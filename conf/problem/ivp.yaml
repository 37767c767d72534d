domain: {t: [0, T]}
fields: [u]
parameters: {a: -1, u0: 1, T: 1}
equations:
  - u_t = a*u
conditions:
  - u = u0 at t = 0
exact: {u: u0*exp(a*t)}
