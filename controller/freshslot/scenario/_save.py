"""Write a new file without ever losing the one that was there."""

import os
import sys
from pathlib import Path

from freshslot._files import WriteError, whole_file
from freshslot._text import printable
from freshslot_agent import InputError


def save_text(text: str, destination: str, *, force: bool) -> None:
    """`-` is standard output. Only `force` replaces a file, and then in one step."""
    if destination == "-":
        # A scenario is UTF-8 whatever the terminal's locale.
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        return
    path, shown = Path(destination), printable(destination)
    try:
        if path.is_dir():
            raise InputError(f"{shown} is a directory; name a file in it")
        if force and path.is_file():
            with whole_file(path.resolve(), replace=True, mode=0o600) as file:
                file.write(text.encode())
                os.fchmod(file.fileno(), path.stat().st_mode)
        elif path.is_char_device() or path.is_fifo():
            _write_to_device(path, text)
        else:
            with whole_file(path, replace=False) as file:
                file.write(text.encode())
    except FileExistsError:
        raise InputError(f"{shown} exists; choose another name, or add --force") from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{shown} cannot be written ({error.strerror}); check its directory"
        ) from None


def _write_to_device(path: Path, text: str) -> None:
    device = path.open("wb")
    try:
        with device:
            device.write(text.encode())
    except OSError as error:
        raise WriteError(error.errno, error.strerror, str(path)) from None


def check_writable(path: str, shown: str, *, force: bool) -> None:
    """Called before the work, so that none is lost to a mistyped name."""
    if os.path.isdir(path):
        raise InputError(f"{shown} is a directory; name a file in it")
    if os.path.lexists(path) and not force:
        raise InputError(f"{shown} exists; choose another name, or add --force")
    folder = os.path.dirname(path) or "."
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"{shown} cannot be written; check its directory")
