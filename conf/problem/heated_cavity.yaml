# Natural convection between a hot and a cold wall, after de Vahl Davis (1983).
domain: {x: [0, 1], y: [0, 1]}
fields: [u, v, p, T]
parameters: {Pr: 0.71, Ra: 1e5}
equations:
  - u*u_x + v*u_y + p_x = Pr*laplacian(u)
  - u*v_x + v*v_y + p_y = Pr*(laplacian(v) + Ra*T)
  - u_x + v_y = 0
  - u*T_x + v*T_y = laplacian(T)
conditions:
  - u = 0 on boundary
  - v = 0 on boundary
  - T = 1 at x = 0
  - T = 0 at x = 1
  - T_n = 0 elsewhere
  - integral(p) = 0
outputs:
  nusselt: integral(-T_x at x = 0)
