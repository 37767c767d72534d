"""The `dualnn` command. It stands outside the package, whose import takes seconds.

So it can answer `--help` and `--version` at once, and take a Ctrl-C during that import.
"""

import os
import signal
import sys
from contextlib import suppress
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

INTERRUPTED = 130


def _show_help() -> None:
    spec = find_spec("dualnn")
    assert spec is not None and spec.origin is not None
    package = Path(spec.origin).parent
    # A wheel has the configuration inside the package, and a checkout beside it.
    folder = package / "conf" if (package / "conf").is_dir() else package.with_name("conf")
    hydra = import_module("hydra")
    hydra.main(config_path=str(folder), config_name="config", version_base="1.3")(lambda _: None)()


def _answer() -> None:
    arguments = sys.argv[1:]
    if "--version" in arguments:
        print(f"dualnn {version('dualnn')}")
    elif arguments in (["--help"], ["-h"]):
        _show_help()
    else:
        # An exception inside the import of a compiled library can be lost, or abort the process.
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
        import_module("dualnn.app.main").main()


def main() -> None:
    """Run the command line."""
    for stream in sys.stdout, sys.stderr:  # a console may lack Greek letters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with suppress(BrokenPipeError):
            _answer()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        try:
            sys.stdout.flush()
        except OSError:  # whoever read the output has gone; Python would complain at its exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
