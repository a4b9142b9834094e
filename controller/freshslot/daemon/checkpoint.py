"""Keep debts and link estimates on disk, so that a restart need not learn them again."""

import itertools
import json
import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat

from freshslot.files import whole_file
from freshslot.scenario.problems import Problem
from freshslot.scenario.text import decode
from freshslot_agent import InputError

log = logging.getLogger("freshslot.daemon")

_FORMAT, _VERSION = "freshslot-checkpoint", 2
_MARK = re.compile(rf'\s*\{{.*"format"\s*:\s*"{_FORMAT}"', re.DOTALL)
_OPENING = json.dumps({"format": _FORMAT})
"""A file that ends within this has been cut short."""
_LARGEST_BYTES = 64 << 20
_LONGEST_INTEGER = 19
_REMEDY = "move it away, or give --checkpoint another path"


class _State(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    policy: dict[str, Any]
    links: list[tuple[str, str, float, NonNegativeFloat, PositiveFloat]]
    """Each row has a sender, a receiver, the scenario's reliability, successes and trials."""
    collisions: list[tuple[str, str, str | None]] = []
    """Each row has a sender, the receiver that it disturbs, and the link's sender if only one
    suffers."""
    published: list[tuple[str, str]] = []
    """An application has taken these flows over from filler. Each has its name and source."""
    joined: list[str] = []
    """These nodes have joined, in this order, although the scenario does not list them."""
    lease: Any = None
    """A controller needs this to carry on a run whose nodes are on lease."""
    holdover: dict[str, Annotated[int, Field(ge=0, lt=1 << 46)]] = {}
    """Each node may be on an earlier run's lease for this many microseconds."""


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """Return the stored state, or None if there is nothing to restore.

    Any other file is refused, because it would be overwritten. A damaged checkpoint is set aside
    instead: it must not keep an unattended controller from starting.
    """
    try:
        text = _read_text(path)
        if not text.strip():
            return None
        if not (_MARK.match(text) or _OPENING.startswith(text)):
            raise InputError(f"--checkpoint {path}: this is not a freshslot checkpoint; {_REMEDY}")
        state = _parse(text, path)
        if state is None:
            aside = _set_aside(path)
            log.error("the checkpoint %s is damaged; starting afresh, with it in %s", path, aside)
        return state
    except OSError as error:
        raise InputError(f"--checkpoint {path}: {error.strerror}; {_REMEDY}") from None


def write_checkpoint(
    path: Path, state: dict[str, Any], before_replacing: Callable[[], None] = lambda: None
) -> None:
    """A power cut leaves the old file or the new one, never half of either.

    `before_replacing` is called once the draft is on the disk. If it raises, the old file stays.
    """
    path = path.resolve()
    # Under a lease it holds the key of the frames.
    with whole_file(path, replace=True, mode=0o600, draft_name=f".{path.name}.draft") as file:
        file.write(json.dumps({"format": _FORMAT, "version": _VERSION, **state}).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
        before_replacing()


def _read_text(path: Path) -> str:
    folder = Path(os.path.realpath(path)).parent
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--checkpoint {path}: cannot write in {folder}; make or choose a folder")
    if not path.is_file() and path.exists():
        raise InputError(f"--checkpoint {path}: this is not a file; name a file")
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except FileNotFoundError:
        return ""
    if len(content) > _LARGEST_BYTES:
        raise InputError(f"--checkpoint {path}: larger than {_LARGEST_BYTES >> 20} MiB; {_REMEDY}")
    try:
        return decode(content)
    except Problem:
        return content.decode(errors="replace")


def _parse(text: str, path: Path) -> dict[str, Any] | None:
    try:
        stored = json.loads(text, parse_int=_integer)
        version = stored.get("version") if isinstance(stored, dict) else None
        if version in range(1, _VERSION + 1) and stored.get("format") == _FORMAT:
            return _State.model_validate(stored).model_dump(exclude_unset=True)
    except (ValueError, RecursionError):
        return None
    if isinstance(version, int) and version > _VERSION:
        raise InputError(
            f"--checkpoint {path}: its format is version {version} and this program reads "
            f"{_VERSION}; upgrade freshslot, or {_REMEDY}"
        )
    return None


def _integer(digits: str) -> float:
    return int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)


def _set_aside(path: Path) -> Path:
    path = path.resolve()
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))
