"""Format figures as text for a terminal.

Nearly every module imports this one, so rich is imported only where it is used.
"""

import io
import math
from collections.abc import Iterable, Sequence

_UNLIMITED_COLUMNS = 10**9


def printable(text: str) -> str:
    """Return a user's text, with the characters that a terminal would obey written as escapes."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def width_of(text: str) -> int:
    """Return how many columns of a terminal the text takes."""
    from rich.cells import cell_len

    return cell_len(text)


def clip(text: str, columns: int) -> str:
    """Shorten the text to fit in `columns`, and end it with `~` if something was cut."""
    from rich.cells import set_cell_size

    if width_of(text) <= columns:
        return text
    return set_cell_size(text, max(columns - 1, 0)) + "~"


def number(value: float | None) -> str:
    if value is None:
        return "-"
    if value == 0 or 1 <= abs(value) < 1000:
        return f"{value:.2f}" if abs(value) < 100 else f"{value:.1f}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    for below, scale, unit in ((1e-3, 1e6, "us"), (1, 1e3, "ms"), (120, 1, "s")):
        if abs(value) < below * 0.9995:
            return f"{value * scale:.3g} {unit}"
    return f"{value / 60:.1f} min" if value < 7200 else f"{value / 3600:.1f} h"


def rough_seconds(time_s: float) -> str:
    """Format a predicted time, which is good to two digits at most."""
    return seconds(float(f"{time_s:.2g}")) if math.isfinite(time_s) else "none"


def slots_and_time(slots: float, slot_s: float) -> str:
    count = f"{slots:,}" if isinstance(slots, int) else number(slots)
    return f"{count} ({seconds(slots * slot_s)})"


def table(rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    """Return a line of plain text for each row, which is never cut or wrapped.

    `alignments` has a `<` or a `>` for each column.
    """
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table.grid(padding=(0, 2))
    for alignment in alignments:
        grid.add_column(justify="left" if alignment == "<" else "right", no_wrap=True)
    for row in rows:
        # In a plain string, rich would read a name such as `[red]` as markup.
        grid.add_row(*(Text(printable(entry)) for entry in row))
    output = io.StringIO()
    console = Console(
        file=output, width=_UNLIMITED_COLUMNS, force_terminal=False, force_jupyter=False
    )
    console.print(grid)
    return [line.rstrip() for line in output.getvalue().splitlines()]


def encryption_text(is_encrypted: bool) -> str:
    return "frames are encrypted" if is_encrypted else "frames are sent in the clear"


def some_of(names: Iterable[str], most: int = 5) -> str:
    listed = list(names)
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def unlisted_text(heard: Iterable[tuple[str, Iterable[str]]]) -> str:
    """Each entry has a node, and those that it hears although no link with them is listed."""
    nodes = (f"{name!r} hears {some_of(map(repr, others), 3)}" for name, others in heard)
    first, more = next(nodes), sum(1 for _ in nodes)
    others = f", and others are heard by {more} more of the nodes" if more else ""
    return (
        f"neighbours that the scenario does not list: {first}{others}; "
        "to use them, list those links or say `links: discover`"
    )


def host_and_port(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def policy_label(policy: str, algorithm: str | None) -> str:
    """Name a policy, and its algorithm if that has another name, as in `age-debt (prices)`."""
    names_it = algorithm is None or policy.startswith(algorithm)
    return policy if names_it else f"{policy} ({algorithm})"
