"""Measurements are read as people save them."""

import numpy as np
import pytest
from problems import rod, state

import dualnn
from dualnn.language.data.splines import Spline


def series_of(data):
    conditions = "T = 0 at t = 0; T = 1 on boundary; U = 0 at t = 0"
    problem = state(
        rod(), "T_t = k*T_xx; U_t = T", conditions, fields="T U", unknowns={"k": 1}, data=data
    )
    return {series.name: [*series.points.values(), series.values] for series in problem.series}


@pytest.mark.parametrize(
    "text",
    [
        "x,t,T,U\n0.5,0.25,1.5,\n0.75,1,,2\n0,0,3,4\n",
        "Run 7\r\nT [K];U (V);t in s;x\r\n1,5;NaN;0,25;0,5\r\n-;2;1;0,75\r\n3;4;0;0\r\n;;;\r\n",
        "\tx\tt\tT\tU\n\tm\ts\tK\tV\n0\t0.5\t0.25\t1.5\t#N/A\n1\t0.75\t1\t\t2\n2\t0\t0\t3\t4\n",
        "# a logger\nx (m) t (s) T U\n0.5 0.25 1.5 nan\n0.75 1.00001 nan 2\n0 0 3 4\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files(text, encoding, tmp_path):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding))
    found = series_of(tmp_path / "data.csv")
    assert np.array(found["T"]).tolist() == [[0.5, 0], [0.25, 0], [1.5, 3]]
    assert np.array(found["U"]).tolist() == [[0.75, 0], [1, 0], [2, 4]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.5,0.5,1\n0.6,0.5,2\n", "needs a header"),
        ("x,t,T\n0.5,0.5,1\n0.6,0.5,2 K\n", "line 3"),
        pytest.param(
            "X,T,t\n0.5,0.5,1\n0.6,0.5,0.2\n",
            "needs a column 'x'",
            marks=pytest.mark.filterwarnings("ignore:.*not used"),
        ),
        ("x,t,T\n0.5,0.5,1\n0.6,,2\n", "line 3: t is missing"),
        ("x,T\n0.5,1\n0.6,2\n", "needs a column 't'"),
        ("x,t,T,T\n0.5,0.5,1,1\n0.6,0.5,2,2\n", "twice"),
        ("x,t,T\n0,5,0,5,1\n0,6,0,5,2\n", "must have 3 cells"),
        ("x,t,heat\n0.5,0.5,1\n0.6,0.5,2\n", "no column for a measured field"),
    ],
)
def test_faults_are_named(text, words, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(dualnn.ProblemError, match=words):
        series_of(tmp_path / "data.csv")


def test_other_columns_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="sensor"):
        found = series_of({"x": [[0.1], [0.2]], "t": [0.3, 0.4], "T": 1, "sensor": ["a", "b"]})
    assert found["T"][0].tolist() == [0.1, 0.1, 0.2, 0.2]


def test_splines_hold_polynomials_and_go_on_along_their_tangents():
    spline = Spline.near(lambda x, y: x**3 + x * y, np.array([[0, 1], [-1, 1.0]]), 4, 3)
    assert spline([0.3, 2], 0.5) == pytest.approx([0.177, 5])
    assert spline.differentiated(0).differentiated(1)(0.3, 0.5) == pytest.approx(1)
    plane = Spline.near(lambda x, y: 1 + x - y, spline.ranges, 4, 3)
    assert plane.roughness() @ plane.coefficients.ravel() == pytest.approx(0, abs=1e-9)
