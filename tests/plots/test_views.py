"""Where pictures cut a solution, and their scales."""

import numpy as np
import pytest
from PIL import Image
from problems import DRUM, on_faces, state

import dualnn


def test_profiles_miss_the_zeros_of_an_oscillation():
    string = state(
        {"x": [0, 1], "t": [0, 4]},
        "u_tt = u_xx",
        "u = 0 at t = 0; u_t = pi*sin(pi*x) at t = 0;" + on_faces(0, "x"),
    )
    profiles = dualnn.solve(string).plot().axes[1].lines
    assert max(np.abs(line.get_ydata()).max() for line in profiles) > 0.9


def test_time_cuts_share_a_diverging_scale_and_true_aspect(tmp_path):
    solution = dualnn.solve(DRUM)
    maps = [panel for panel in solution.plot().axes if panel.images]
    assert len(maps) > 1 and {panel.get_aspect() for panel in maps} == {1}
    ((low, high),) = {panel.images[0].get_clim() for panel in maps}
    assert -low == high == pytest.approx(0.4, abs=0.01)
    solution.animate(tmp_path / "u.gif")
    assert Image.open(tmp_path / "u.gif").n_frames > 10
