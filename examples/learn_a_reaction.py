"""A network learns the missing reaction term of an equation, through the solve."""

import torch
from torch import nn

import dualnn


def front(reaction: str, **parameters: object) -> dualnn.Problem:
    return dualnn.Problem(
        domain={"x": [0, 1], "t": [0, 1]},
        fields=["u"],
        parameters=parameters,
        equations=[f"u_t = 0.1*u_xx + {reaction}"],
        conditions=["u = 0.3 + 0.25*cos(pi*x) at t = 0", "u_x = 0 on boundary"],
    )


torch.manual_seed(0)
x, t = torch.rand(2, 200, dtype=torch.float64)
measured = dualnn.solve(front("3*u*(1 - u)"), 1e-4)(x=x, t=t)["u"]

net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
with torch.no_grad():  # the neurons bend between 0 and 1, and their sum starts as zero
    net[0].weight.fill_(3)
    net[0].bias.copy_(-3 * torch.linspace(0, 1, 8))
    net[2].weight.zero_()
problem = front("f(u)", f=net)
optimiser = torch.optim.LBFGS(net.parameters(), max_iter=25, line_search_fn="strong_wolfe")


def loss() -> torch.Tensor:
    optimiser.zero_grad()
    found = dualnn.solve(problem, 1e-3)(x=x, t=t)["u"]
    misfit = (found - measured).square().sum()
    misfit.backward()
    return misfit


optimiser.step(loss)
u = torch.linspace(0.2, 0.8, 7, dtype=torch.float64)
error = (net(u[:, None])[:, 0] - 3 * u * (1 - u)).abs().max().item()
print(f"the reaction term is learned to {error:.1e}, of a largest value of 0.75")
assert error < 0.05
