"""The dual principle on a linear system, a quadratic pair and a polygon."""

import torch

import dualnn

print("minimum norm:", dualnn.solve_linear([[1, 1, 1], [1, -1, 0]], [3, 1]))


def quadratic_pair(point):
    x, y = point
    return torch.stack([3 - x**2 - y**2, 1 - x**2 + y**2])


for base in [1, 1], [1, -1], [-1, 1], [-1, -1]:
    print(f"root from {base}:", dualnn.solve_nonlinear(quadratic_pair, base))

pentagon = [[0, 0], [2, 0], [3, 1], [1, 2], [-1, 1]]
print("coordinates:", dualnn.maximum_entropy_coordinates(pentagon, [[1, 1], [0.2, 0.1]]))
