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
