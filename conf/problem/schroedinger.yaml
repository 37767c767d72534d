# The focusing cubic equation, as its real and imaginary parts.
# The initial value has a kink at the periodic ends, which radiates; ask for about tol=1e-4.
domain: {x: [-5, 5], t: [0, pi/2]}
fields: [u, v]
equations:
  - u_t = -v_xx/2 - (u^2 + v^2)*v
  - v_t = u_xx/2 + (u^2 + v^2)*u
conditions:
  - u = 2/cosh(x) at t = 0
  - v = 0 at t = 0
  - periodic in x
