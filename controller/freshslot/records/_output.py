"""Create a result file whole or not at all, and never at the cost of one that is there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from freshslot._files import WriteError, whole_file
from freshslot.records._format import MAGIC
from freshslot_agent import InputError, RunError


def check_free(path: Path, force: bool) -> None:
    """Call this before the slow work."""
    if not os.path.lexists(path):
        return
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file; give another name with --out")
    with path.open("rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            raise InputError(f"{path} is a record, which is never replaced; give another --out")
    if not force:
        raise InputError(f"{path} exists; give another name with --out, or replace it with --force")


@contextmanager
def new_file(path: Path, force: bool) -> Iterator[BinaryIO]:
    check_free(path, force)
    try:
        with whole_file(path, replace=True) as file:
            yield file
            check_free(path, force)
    except WriteError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise InputError(
            f"cannot create {path}: {error.strerror}; give --out in a directory that exists "
            "and that you may write to"
        ) from None
