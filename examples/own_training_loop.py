"""dualnn's loss in place of a PINN's, in a plain PyTorch training loop."""

import torch
from torch.nn import Linear, Sequential, Tanh

import dualnn

problem = dualnn.Problem(
    domain={"x": [0, 1], "t": [0, 1]},
    fields=["u"],
    equations=["u_t + u*u_x = 0.2*u_xx"],
    conditions=["u = sin(pi*x) at t = 0", "u = 0 at x = 0", "u = 0 at x = 1"],
)

torch.manual_seed(0)
net = Sequential(Linear(2, 20), Tanh(), Linear(20, 20), Tanh(), Linear(20, 1))
loss = dualnn.ErrorLoss(problem)  # no collocation points, no weights, no derivatives of the net
optimiser = torch.optim.Adam(net.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.997)

for step in range(600):
    if step % 100 == 0:
        print(f"step {step}: the network's relative error is {loss.adapt(net):.1e}")
    optimiser.zero_grad()
    loss(net).backward()
    optimiser.step()
    schedule.step()

error, solution = loss.adapt(net), loss.corrected(net)
print(f"trained: {error:.1e}; with the dual correction: {solution.error_estimate:.1e}")
assert solution.error_estimate < error < 0.1
