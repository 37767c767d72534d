"""Files that are either written whole or left as they were."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar
from uuid import uuid4

from dualnn.errors import ProblemError

PAUSES = tuple(0.01 * 2**attempt for attempt in range(8))
"""The seconds between attempts on a file that is held, 2.55 in all. A viewer or a virus scanner
has let go by then, and a spreadsheet never will."""

Result = TypeVar("Result")


class WriteError(ProblemError):
    """A file that the system has refused."""


def patiently(action: Callable[[], Result]) -> Result:
    """Windows refuses to replace, move or delete a file for as long as a reader has it open."""
    for pause in PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextmanager
def atomic(path: str | Path, error: type[ProblemError] = WriteError) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only when it is complete."""
    path = Path(path)
    scratch = path.with_name(f".{uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: scratch.replace(path))
    except OSError as cause:
        raise error(cannot_write(path, cause)) from None
    finally:
        with suppress(OSError):
            scratch.unlink(missing_ok=True)


def cannot_write(path: Path, cause: OSError) -> str:
    is_denied = isinstance(cause, PermissionError)
    remedy = "close any program that has it open" if is_denied else "free some space"
    return f"Cannot write {path}: {cause.strerror or cause}; {remedy}, or use another folder."


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))
