"""Step control, marking and the stopping of resets, each on its own."""

import numpy as np
import pytest

from dualnn.adaptive.marking import Marking
from dualnn.adaptive.step_control import StepControl, StepSize
from dualnn.stepping.resets import ResetControl

CONTROL = StepControl(stops=np.array([0.0, 0.6, 1.0]), jumps=(0.0, 0.6), modes=4)


@pytest.mark.parametrize("seed", range(5))
def test_slices_meet_every_stop_and_leave_no_sliver(seed):
    size, ends = np.random.default_rng(seed).uniform(0.005, 0.02), [0.0]
    while ends[-1] < 1:
        ends.append(CONTROL.end_of(ends[-1], size, len(ends) - 1))
    assert {0.6, 1.0} <= set(ends) and np.diff(ends).min() > size / 2


@pytest.mark.parametrize("excess", [1.5, 300, 1e6])
def test_a_rejected_step_is_cut_just_enough(excess):
    size = CONTROL.after_rejection(1.0, excess, slices=0).size
    assert excess * size**8 <= 1 < excess * (2 * size) ** 8


def test_a_step_grows_only_when_that_is_safe_or_has_waited():
    def next_size(step, excess, resets=3):
        return CONTROL.after_acceptance(step, excess, resets, slices=0).size

    assert next_size(StepSize(1.0), 1e-4) == 2
    assert next_size(StepSize(1.0), 0.05) == next_size(StepSize(1.0), 1e-4, resets=20) == 1
    assert next_size(StepSize(1.0, unchanged=9), 0.05) == 2
    assert next_size(CONTROL.after_failure(2.0), 0.0) == 1


def test_slices_just_after_a_jump_may_be_looser_and_shorter():
    assert CONTROL.local_target(0.6, 0.6001, 1e-6, 0) > 1e-5
    assert CONTROL.local_target(0.3, 0.31, 1e-6, 0) == 1e-6
    assert CONTROL.local_target(0.3, 0.31, 1e-6, 1e-6) < 0.6e-6
    assert CONTROL.is_shortest(0.3, 0.3 + 1e-11) and not CONTROL.is_shortest(0.6, 0.6 + 1e-11)


def test_marking_takes_the_worst_parts_of_any_direction():
    marks = Marking().to_refine([np.array([1e4, 200, 50]), np.array([0.1, 500])])
    assert [marked.tolist() for marked in marks] == [[True, True, False], [False, True]]
    assert Marking().to_refine([np.array([0.9, 0.4])])[0].tolist() == [True, False]


def test_a_linear_problem_merges_only_many_cells():
    lost, allowed = np.array([[0.0, 1.0]]), np.ones(1)
    assert Marking().to_merge(lost, allowed, 20, linear=False).tolist() == [True, False]
    assert not Marking().to_merge(lost, allowed, 20, linear=True).any()


@pytest.mark.parametrize(
    ("sizes", "finished", "settled"),
    [
        ([1, 1e-4, 1e-9], True, True),
        ([1, 1e-2, 1e-4], False, False),
        ([1, 1e-2, 1e-3, 2e-3], False, False),
        ([1, 1e-2, 2e-2, 4e-2], True, False),
    ],
)
def test_resets_in_a_slice(sizes, finished, settled):
    control = ResetControl(1e-6, linear=False, marched=True, averaged=True, sizes=sizes)
    assert (control.is_finished(), control.is_settled()) == (finished, settled)


def test_the_remainder_is_that_of_a_geometric_series():
    control = ResetControl(1e-3, linear=False, marched=False, averaged=False, sizes=[4e-6, 1e-6])
    assert control.remainder() == pytest.approx(sum(0.25**k for k in range(1, 40)))
