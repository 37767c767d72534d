# Complex waves leave a point source through two absorbing ends.
domain: {x: [0, 1]}
fields: [u]
parameters: {k: 30}
equations:
  - u'' + k^2*u = delta(x - 0.4)
conditions:
  - u_n = i*k*u on boundary
exact: {u: exp(i*k*abs(x - 0.4))/(2*i*k)}
