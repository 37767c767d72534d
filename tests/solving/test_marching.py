"""The loop over time slices."""

from dualnn.app.gallery import built_in
from dualnn.solving.job import Job
from dualnn.solving.marching import Marcher, Rejected, march
from dualnn.status import OUT_OF_TIME, Status, Stopped, Verdict

BARRIER = Verdict(Status.NO_SOLUTION, "a wall")


class Halving(Marcher):
    """Its state is (time, step). It rejects steps above ¼, and cannot pass `barrier`."""

    def __init__(self, barrier=1, slices=99):
        self.job, self.barrier, self.slices, self.kept = Job(built_in("ivp")), barrier, slices, []

    def share_done(self, state):
        return state[0]

    def next_slice(self, state):
        return state[0], sum(state)

    def advance(self, state, start, end):
        if end - start > 0.25:
            raise Rejected((start, state[1] / 2))
        if end > self.barrier:
            raise Stopped(BARRIER)
        return end, state[1]

    def out_of_time(self, state):
        return len(self.kept) >= self.slices

    def keep(self, state):
        self.kept.append(state[0])

    def progress_text(self, state):
        return ""


def test_only_accepted_slices_are_kept():
    marcher = Halving()
    assert march(marcher, (0, 1)) == ((1, 0.25), None)
    assert marcher.kept == [0.25, 0.5, 0.75, 1]


def test_a_stop_keeps_the_past_and_says_why():
    assert march(Halving(barrier=0.6), (0, 1)) == ((0.5, 0.25), BARRIER)
    assert march(Halving(slices=1), (0, 1)) == ((0.25, 0.25), OUT_OF_TIME)
