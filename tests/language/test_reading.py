"""Files are read as people save them."""

import numpy as np
import pytest

import dualnn
from dualnn.language.data.tables import read_table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text", ["x,k\n0,1.5\n1,-2", "Wärme\r\nx;k\r\n1;-2\r\n\r\n0;1,5", "0\t1.5\n1\t-2e0"]
)
def test_tables_as_people_save_them(tmp_path, encoding, text):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert np.array(read_table(tmp_path / "k.csv", "k")).tolist() == [[0, 1], [1.5, -2]]


@pytest.mark.parametrize("text", ["x,k\nn/a,1\n0.5,2\n1,3", "a,b,c\n0,1,2\n1,3,4", "0,1\n0,2\n1,3"])
def test_doubtful_tables_are_refused(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(dualnn.ProblemError, match="line [12]"):
        read_table(tmp_path / "k.csv", "k")


@pytest.mark.parametrize(
    "text",
    [
        "0\t950\n0.5\t1,200\n1\t1,450",
        "0;950\n0,5;1.200\n1;1.450",
        "0;1,200\n1;2",
        "0\t950\n1\t1.200",
    ],
)
def test_a_mark_that_may_group_thousands_is_not_guessed(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(dualnn.ProblemError, match=r"grouped thousand.*write 1200 or 1[.,]2000"):
        read_table(tmp_path / "k.csv", "k")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,950\n1,1.200", [950, 1.2]),
        ("0;0,5\n1;1,200", [0.5, 1.2]),
        ("0\t1,000.5\n1\t1,200", [1000.5, 1200]),
        ("0;1.000.000\n1;1.200", [1e6, 1200]),
    ],
)
def test_the_other_cells_say_what_a_mark_is(tmp_path, text, values):
    (tmp_path / "k.csv").write_text(text)
    assert read_table(tmp_path / "k.csv", "k")[1].tolist() == values


@pytest.mark.parametrize("cell", ["#REF!", "#N/A", "#DIV/0!"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, cell):
    (tmp_path / "k.csv").write_text(f"# measured\nx,k\n0,1 # first\n{cell},5\n1,2")
    with pytest.raises(dualnn.ProblemError, match="line 4"):
        read_table(tmp_path / "k.csv", "k")


def test_a_long_table(tmp_path):
    rows = np.random.default_rng(0).random((50_000, 2))
    np.savetxt(tmp_path / "k.csv", rows, delimiter=",")
    assert np.array_equal(
        np.transpose(read_table(tmp_path / "k.csv", "k")), rows[rows[:, 0].argsort()]
    )


@pytest.mark.parametrize(
    "text",
    [
        "k,x\n4,0\n2.5,1",
        ",x,k\n0,0,4\n1,1,2.5",
        "x (m),sigma,k [W/m K]\n0,9,4\n1,9,2.5",
        'x,k\n"0","4"\n"1","2,5"',
        "Batch 12\nx,k\n0,4\n1,2.5",
    ],
)
def test_a_header_picks_the_columns(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    assert np.array(read_table(tmp_path / "k.csv", "k", "x")).tolist() == [[0, 1], [4, 2.5]]


def test_a_repeated_argument_is_a_step(tmp_path):
    (tmp_path / "k.csv").write_text("x,k\n0,1\n0.25,1\n0.25,3\n1,3")
    wall = dualnn.Problem(
        domain={"x": [0, 1]},
        fields=["u"],
        tables={"k": str(tmp_path / "k.csv")},
        equations=["d(k(x)*u_x, x) = 0"],
        conditions=["u = 0 at x = 0", "u = 1 at x = 1"],
    )
    solution = dualnn.solve(wall, 1e-10)
    assert solution.converged and solution(x=0.25)["u"] == pytest.approx(0.5, abs=1e-10)
