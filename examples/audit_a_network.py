"""Train a plain PyTorch PINN for a moment, then learn its error without an exact solution."""

import torch
from torch.nn import Linear, Sequential, Tanh

import dualnn

problem = dualnn.Problem(
    domain={"x": [0, 1], "t": [0, 1]},
    fields=["u"],
    equations=["u_t = u_xx/10"],
    conditions=["u = sin(pi*x) at t = 0", "u = 0 at x = 0", "u = 0 at x = 1"],
)

torch.manual_seed(0)
net = Sequential(Linear(2, 20), Tanh(), Linear(20, 20), Tanh(), Linear(20, 1))
optimiser = torch.optim.Adam(net.parameters(), lr=1e-2)
for _ in range(300):
    inside, edge = torch.rand(200, 2, requires_grad=True), torch.rand(90, 2)
    edge[:30, 0], edge[30:60, 0], edge[60:, 1] = 0, 1, 0
    u_x, u_t = torch.autograd.grad(net(inside).sum(), inside, create_graph=True)[0].T
    u_xx = torch.autograd.grad(u_x.sum(), inside, create_graph=True)[0][:, 0]
    misfit = net(edge) - torch.sin(torch.pi * edge[:, :1])
    optimiser.zero_grad()
    ((u_t - u_xx / 10).square().mean() + misfit.square().mean()).backward()
    optimiser.step()

report = dualnn.audit(problem, net)
print(f"relative L2 error of the network: {report.error_estimate:.1e}")
print(f"of the corrected solution: {report.corrected.error_estimate:.1e}")
print(f"error at x = 0.5, t = 1: {report.error_map(x=0.5, t=1)['u']:.1e}")
assert report.corrected.error_estimate < report.error_estimate / 30
