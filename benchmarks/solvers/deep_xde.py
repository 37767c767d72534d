"""DeepXDE as in its examples: 3 × 20 neurons in float64, 2,000 Adam and 5,000 L-BFGS steps."""

import contextlib
import io
import os
from functools import partial

import numpy as np
import torch
from cases import ALPHA, NU, Ladder, Result

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde  # noqa: E402


def _data(name: str) -> object:
    first, second = dde.grad.jacobian, dde.grad.hessian
    line = dde.geometry.Interval(-1 if name == "Burgers" else 0, 1)
    slab = dde.geometry.GeometryXTime(line, dde.geometry.TimeDomain(0, 1))

    def face(axis: int, place: float) -> object:
        return lambda point, _: np.isclose(point[axis], place)

    def transient(equation: object, start: object, *conditions: object) -> object:
        initial = dde.icbc.IC(slab, lambda p: start(p[:, :1]), lambda _, on: on)
        return dde.data.TimePDE(
            slab,
            equation,
            [initial, *conditions],
            num_domain=2540,
            num_boundary=80,
            num_initial=160,
        )

    zero = dde.icbc.DirichletBC(slab, lambda _: 0, lambda _, on: on)
    if name == "heat":
        held = dde.icbc.DirichletBC(slab, lambda _: 1, face(0, 0))
        insulated = dde.icbc.OperatorBC(slab, lambda p, u, _: first(u, p, j=0), face(0, 1))
        return transient(
            lambda p, u: first(u, p, j=1) - second(u, p),
            lambda x: 1 + np.sin(np.pi * x / 2),
            held,
            insulated,
        )
    if name == "Burgers":
        return transient(
            lambda p, u: first(u, p, j=1) + u * first(u, p, j=0) - NU * second(u, p),
            lambda x: -np.sin(np.pi * x),
            zero,
        )
    if name == "wave":
        at_rest = dde.icbc.OperatorBC(slab, lambda p, u, _: first(u, p, j=1) / 5, face(1, 0))
        return transient(
            lambda p, u: (second(u, p, i=1, j=1) - 4 * second(u, p)) / 50,
            lambda x: np.sin(np.pi * x) + np.sin(4 * np.pi * x) / 2,
            zero,
            at_rest,
        )
    if name == "Helmholtz":
        square, k = dde.geometry.Rectangle([0, 0], [1, 1]), 4 * np.pi
        return dde.data.PDE(
            square,
            lambda p, u: (
                (second(u, p) + second(u, p, i=1, j=1)) / k**2
                + u
                + torch.sin(k * p).prod(1, keepdim=True)
            ),
            [dde.icbc.DirichletBC(square, lambda _: 0, lambda _, on: on)],
            num_domain=1600,
            num_boundary=320,
        )
    ends = dde.icbc.DirichletBC(line, lambda x: x, lambda _, on: on)
    layer = 1 - np.geomspace(1e-6, 1e-2, 200)[:, None]
    return dde.data.PDE(
        line, lambda x, u: second(u, x) / ALPHA - first(u, x), [ends], 500, 2, anchors=layer
    )


def _run(name: str) -> Result:
    with contextlib.redirect_stdout(io.StringIO()):
        dde.config.set_default_float("float64")
        dde.config.set_random_seed(0)
        axes = 1 if name == "boundary layer" else 2
        activation = "sin" if name in ("wave", "Helmholtz") else "tanh"  # for oscillations
        net = dde.nn.FNN([axes, 20, 20, 20, 1], activation, "Glorot normal")
        if activation == "sin":
            net.apply_feature_transform(lambda p: 10 * p - 5)
        model = dde.Model(_data(name), net)
        model.compile("adam", lr=1e-3)
        model.train(iterations=2000, display_every=10_000)
        dde.optimizers.set_LBFGS_options(maxiter=5000)
        model.compile("L-BFGS")
        model.train(display_every=10_000)
    torch.set_default_dtype(torch.float32)

    def result(x: np.ndarray, other: np.ndarray) -> np.ndarray:
        points = np.stack(np.meshgrid(x, other, indexing="ij"), -1).reshape(-1, 2)
        return model.predict(points[:, :axes]).reshape(len(x), -1)

    return result


def ladders(name: str) -> dict[str, Ladder]:
    return {"DeepXDE": iter([("final", partial(_run, name))])}
