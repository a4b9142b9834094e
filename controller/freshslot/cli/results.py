"""Print a command's warnings, and its result even if standard output has gone."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from freshslot.summary_text import RECORD_ERROR, format_summary
from freshslot.text import printable
from freshslot_agent import RunError


@contextmanager
def never_losing(result: str) -> Iterator[None]:
    """Print `result` on standard error if the block cannot write to standard output."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        print(result, file=sys.stderr)
        cause = "standard output has no reader" if isinstance(error, BrokenPipeError) else error
        raise RunError(f"{cause}; the result went to standard error instead") from None


def print_result(result: str) -> None:
    with never_losing(result):
        print(result)


def summary_text(summary: dict[str, Any], file: str, as_json: bool) -> str:
    if as_json:
        return json.dumps(summary, allow_nan=False)
    text = format_summary(summary, file)
    if "collisions" in summary:
        text += f"\ncollisions on the simulated air: {summary['collisions']:,}"
    return text


def require_whole_record(summary: dict[str, Any]) -> None:
    if RECORD_ERROR in summary:
        raise RunError(summary[RECORD_ERROR])


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"freshslot: warning: {printable(warning)}", file=sys.stderr)
