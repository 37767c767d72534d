"""Files are read as people save them."""

import numpy as np
import pytest

import dualnn
from dualnn.problem.tables import read_table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text", ["x,k\n0,1.5\n1,-2", "Wärme\r\nx;k\r\n1;-2\r\n\r\n0;1,5", "0\t1.5\n1\t-2e0"]
)
def test_tables_as_people_save_them(tmp_path, encoding, text):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert np.array(read_table(tmp_path / "k.csv", "k")).tolist() == [[0, 1], [1.5, -2]]


@pytest.mark.parametrize("text", ["x,k\nn/a,1\n0.5,2\n1,3", "k,x\n1,0\n2,1", "0,1\n0,2\n1,3"])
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


def test_a_long_table(tmp_path):
    rows = np.random.default_rng(0).random((50_000, 2))
    np.savetxt(tmp_path / "k.csv", rows, delimiter=",")
    assert np.array_equal(
        np.transpose(read_table(tmp_path / "k.csv", "k")), rows[rows[:, 0].argsort()]
    )
