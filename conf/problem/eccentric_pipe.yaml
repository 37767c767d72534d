# Heat lost by a pipe that lies off the centre of its jacket.
domain: {x: [-1, 1], y: [-1, 1]}
shapes:
  jacket: circle(0, 0, 1)
  pipe: circle(0.3, 0, 0.3)
region: jacket - pipe
fields: [T]
equations:
  - laplacian(T) = 0
conditions:
  - T = 80 on pipe
  - T = 20 on jacket
outputs:
  loss: integral(T_n on pipe)
  area: integral(1)
