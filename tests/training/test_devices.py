"""Training on a second device, which is simulated: its tensors are marked ones on the CPU."""

import pytest
import torch
from problems import DISC, Recorder, harmonic
from torch import Tensor
from torch.overrides import TorchFunctionMode

import dualnn
from dualnn import KAN, MLP, PINN, built_in

OTHER, CPU = torch.device("cuda"), torch.device("cpu")
CROSSING = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "new_tensor", "view_as"}
"""These take tensors from both devices."""


def storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def tensors(tree):
    if isinstance(tree, tuple | list):
        return [tensor for part in tree for tensor in tensors(part)]
    return [tree] if isinstance(tree, Tensor) else []


def is_other(tensor):
    return getattr(storage(tensor), "is_other", False)


class SecondDevice(TorchFunctionMode):
    """Refuses what CUDA would: tensors of two devices in one operation, and NumPy on its own."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if function == Tensor.device.__get__:
            return OTHER if is_other(args[0]) else CPU
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        given = tensors((*args, *kwargs.values()))
        target = self.target(name, args, kwargs)
        if target is None:
            self.check(name, args, kwargs, given)
        else:
            args = [CPU if self.names(value, OTHER) else value for value in args]
            kwargs = kwargs | ({"device": CPU} if "device" in kwargs else {})
        result = function(*args, **kwargs)
        if isinstance(result, Tensor) and target is not None and is_other(result) != target:
            result = result.clone()
        if name not in ("__set__", "copy_") and (
            any(map(is_other, given)) if target is None else target
        ):
            for tensor in tensors(result):
                storage(tensor).is_other = True
        return result

    @staticmethod
    def names(value, device):
        return isinstance(value, str | torch.device) and str(value) == str(device)

    def target(self, name, args, kwargs):
        """Whether a result is asked for on the other device or the CPU; None if on neither."""
        for value in kwargs.get("device"), *(args[1:] if name == "to" else ()):
            if isinstance(value, Tensor):
                return is_other(value)
            if self.names(value, OTHER) or self.names(value, CPU):
                return self.names(value, OTHER)
        return False if name == "cpu" else None

    @staticmethod
    def check(name, args, kwargs, given):
        if not any(map(is_other, given)) or name in CROSSING:
            return
        assert name not in ("numpy", "__array__") or kwargs.get("force"), "NumPy needs the CPU"
        if name in ("__getitem__", "__setitem__") and is_other(args[0]):
            return
        assert all(is_other(tensor) or not tensor.ndim for tensor in given), (
            f"two devices in {name}"
        )


def test_the_simulation_refuses_mixed_devices():
    with SecondDevice():
        here, there = torch.ones(2), torch.ones(2).to(OTHER)
        assert torch.equal(here, (there * there).cpu())
        for mistake in lambda: torch.equal(here, there[:]), there.numpy:
            with pytest.raises(AssertionError):
                mistake()


DECAY = built_in("ivp")
RUNS = {
    "learned base": (built_in("bratu"), MLP(4), dualnn.LearnedBase(2)),
    "varpro": (DECAY, MLP(4, 1), dualnn.VariableProjection(steps=2, slices=2)),
    "adam": (DECAY, KAN(2), dualnn.AdamLBFGS(steps=2, adam_steps=2, points=8)),
    "gauss newton": (DECAY, MLP(4, 1), dualnn.GaussNewton(steps=2)),
    "pinn": (built_in("heat"), None, PINN(4, 1, 32, 2, 2)),
    "pinn on a region": (harmonic(DISC), None, PINN(4, 1, 32, steps=2)),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_resumed_and_begun_again_on_another_device(name, tmp_path):
    problem, model, solver = RUNS[name]
    options, path = {"model": model, "solver": solver, "device": OTHER}, tmp_path / "a.pt"
    with SecondDevice():
        with pytest.raises(KeyboardInterrupt):
            dualnn.solve(problem, **options, checkpoint=path, monitor=Recorder(2))
        solution = dualnn.solve(problem, **options, resume=path)
        assert solution.whole
        with pytest.raises(KeyboardInterrupt):
            dualnn.solve(problem, **options, start=solution, monitor=Recorder(1))
