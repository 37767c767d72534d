"""Files that are either written whole or left as they were."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from dualnn.errors import ProblemError


@contextmanager
def atomic(path: str | Path, error: type[ProblemError] = ProblemError) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only when it is complete."""
    path = Path(path)
    scratch = path.with_name(f".{uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as cause:
        raise error(cannot_write(path, cause)) from None
    finally:
        with suppress(OSError):
            scratch.unlink(missing_ok=True)


def cannot_write(path: Path, cause: OSError) -> str:
    return (
        f"Cannot write {path}: {cause.strerror or cause}; free some space, or use another folder."
    )


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))
