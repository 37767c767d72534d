# The first excited state of the quantum oscillator, whose energy is 3/2.
domain: {x: [-8, 8]}
fields: [psi]
unknowns: {E: 1.3}
equations:
  - -psi''/2 + x^2*psi/2 = E*psi
conditions:
  - psi = 0 on boundary
  - integral(psi^2) = 1
guess: {psi: x*exp(-x^2/3)}
exact: {psi: sqrt(2)*x*exp(-x^2/2)/pi^0.25}
