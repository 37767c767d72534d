"""Files that Windows will not replace, and disks that are full."""

import errno
import os
import warnings
from pathlib import Path

import pytest

import dualnn
from dualnn.io import checkpoint, files
from dualnn.solving import progress

HELD = PermissionError(errno.EACCES, "Access is denied")
FULL = OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def refuse(monkeypatch):
    monkeypatch.setattr(files, "PAUSES", (0, 0, 0))
    monkeypatch.setattr(progress, "SAVE_SECONDS", 0)
    monkeypatch.setattr(progress, "SAVE_SHARE", float("inf"))

    def patch(error, times):
        replace, failures = os.replace, iter([error] * times)

        def attempt(*paths):
            for failure in failures:
                raise failure
            replace(*paths)

        monkeypatch.setattr(os, "replace", attempt)

    return patch


def test_a_reader_is_waited_for(refuse, tmp_path):
    refuse(HELD, 3)
    files.write_text(tmp_path / "a", "new")
    refuse(HELD, 4)
    with pytest.raises(dualnn.ProblemError, match="close any program"):
        files.write_text(tmp_path / "a", "newer")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"new"]


@pytest.mark.parametrize(("error", "times"), [(HELD, 4), (FULL, 1)])
def test_a_solve_outlives_a_periodic_save(refuse, error, times, tmp_path):
    refuse(error, times)
    with pytest.warns(RuntimeWarning, match="progress was not saved"):
        dualnn.solve(dualnn.built_in("wave"), checkpoint=tmp_path / "a.pt")
    assert dualnn.load(tmp_path / "a.pt").converged


def test_a_result_that_cannot_be_saved_is_returned(refuse, tmp_path):
    refuse(FULL, 10**4)
    with warnings.catch_warnings(record=True, action="error", category=RuntimeWarning) as shown:
        assert dualnn.solve(dualnn.built_in("wave"), checkpoint=tmp_path / "a.pt").converged
    assert len(shown) == 2 and "result was not saved" in str(shown[1].message)


def test_a_path_that_cannot_be_right_is_refused_at_once(tmp_path):
    with pytest.raises(dualnn.CheckpointError, match="folder that exists"):
        dualnn.solve(dualnn.built_in("ivp"), checkpoint=tmp_path / "no" / "a.pt")


def test_a_disk_that_fills_within_a_checkpoint(tmp_path, monkeypatch):
    plain = Path.open

    def filling(path, mode):
        file = plain(path, mode, buffering=0)

        def write(content):
            if file.tell() > 100:
                raise FULL
            return type(file).write(file, content)

        file.write = write
        return file

    monkeypatch.setattr(Path, "open", filling)
    with pytest.raises(dualnn.CheckpointError, match="No space"):
        checkpoint.write(tmp_path / "a.pt", {"numbers": list(range(1000))})
    assert not list(tmp_path.iterdir())
