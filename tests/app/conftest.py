import sys

import pytest

from dualnn.app.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    def status(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["dualnn", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    return status
