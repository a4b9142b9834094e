"""CSV as spreadsheets and people write it, and an edge list in it: one link a row."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from freshslot.scenario import _limits, _spelling
from freshslot.scenario._problems import LimitProblem, Problem, quote, too_many
from freshslot.scenario._values import TRUTH
from freshslot.scenario.importers._topology import (
    Edge,
    ReadOptions,
    Topology,
    Where,
    bare,
    build_network,
    check_edge_count,
    choose_column,
    unit_of,
)

_SUFFIXES = ("", "node", "id", "name", "mac", "address")
_SENDERS, _RECEIVERS = (
    (*(stem + suffix for stem in stems.split() for suffix in _SUFFIXES), *others.split())
    for stems, others in (
        ("from src source sender tx transmitter", "node1 nodea origin"),
        ("to dst target receiver rx dest destination", "node2 nodeb"),
    )
)
# These name the ends only as the first two columns, since they have other meanings too.
_LEADING_PAIRS = (["a", "b"], ["u", "v"], ["i", "j"], ["start", "end"])
_TOTALS = {"total", "grandtotal", "sum", "mean", "average"}
_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 50
_NUMERIC = re.compile(r"[-+]?[0-9.,]*[0-9][0-9.,]*([eE][-+]?[0-9]+)?\s*%?")
_UNIT = re.compile(r"-*|%|dBm?|[(\[].*[)\]]")
_LINE = re.compile(r".*\n|.+")
# Gephi's `Type` column.
_DIRECTED = {"directed": True, "undirected": False}
_ONE_WAY, _TWO_WAY = ("directed", "oneway"), ("bidirectional", "undirected", "symmetric")
_NO_QUALITY = {"", "type", "id", "label", "note", "notes", "comment", "comments"}
_NO_QUALITY |= {*_ONE_WAY, *_TWO_WAY}
# pandas writes whole numbers as 7.0 once a column has a gap.
WHOLE_FLOAT = re.compile(r"[0-9]{1,20}[.,]0")


@dataclass(frozen=True)
class Sheet:
    text: str
    delimiter: str
    headings: list[str]
    header_line: int
    """The line after which the rows start."""
    sender: int = 0
    receiver: int = 1
    has_header: bool = True

    def column(self, *words: str) -> int | None:
        return _find(self.headings, words)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and cells, without blanks, comments, units, totals or headers."""
        width = len(self.headings)
        labelled = 0 not in (self.sender, self.receiver)
        for line, cells in _split(self.text, self.delimiter, self.header_line):
            if not any(cells) or _is_comment(cells) or (labelled and cells[0].lower() in _TOTALS):
                continue
            if line == self.header_line + 1 and self.has_header and self._holds_units(cells):
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    raise Problem(
                        f"the row has {len(cells)} cells where {width} belong; quote any cell "
                        f"that holds {quote(self.delimiter)}, and write decimals with a point",
                        line,
                    )
                cells = (cells + [""] * width)[:width]
            if not cells[self.sender] or not cells[self.receiver]:
                if any(bare(cell) in _TOTALS for cell in cells[:2]):
                    continue
                raise Problem(
                    "the row does not name both ends of a link; fill them in, or remove the row "
                    "if it holds units or a remark",
                    line,
                )
            if cells != self.headings:
                yield line, cells

    def distinct_at_least(self, column: int) -> int:
        """A quick count of a column's different cells, or 0 where only parsing could tell."""
        top = itertools.islice(_LINE.finditer(self.text), self.header_line)
        start = max((line.end() for line in top), default=0)
        if self.delimiter == " " or self.text.find('"', start) >= 0:
            return 0
        mark = re.escape(self.delimiter)
        cell = re.compile(rf"^(?!#)(?:[^{mark}\n]*+{mark}){{{column}}}([^{mark}\n]*+)", re.M)
        return len({text.strip() for text in set(cell.findall(self.text, start))} - {""})

    def _holds_units(self, cells: list[str]) -> bool:
        ends = (cells[end] for end in (self.sender, self.receiver) if end < len(cells))
        return all(map(_UNIT.fullmatch, ends)) and not any(map(_NUMERIC.fullmatch, cells))


def read_table(text: str) -> Sheet:
    if text.count("\n") > _limits.TABLE_ROWS:
        raise too_many("rows", _limits.TABLE_ROWS, "use a part of them")
    top = text[: 1 << 16].split("\n")[:_MOST_TITLE_LINES]
    for find_ends in (_named_ends, _leading_ends):
        for delimiter, (line, source) in itertools.product(_DELIMITERS, enumerate(top, 1)):
            cells = _cells(source.lstrip("# "), delimiter)
            ends = find_ends(cells, delimiter)
            if ends is None or any(map(_NUMERIC.fullmatch, cells)):
                continue
            names = [bare(cell) for cell in cells if bare(cell)]
            for name in names:
                if names.count(name) > 1:
                    raise Problem(f"two columns are called {quote(name)}; rename one", line)
            return Sheet(text, delimiter, cells, line, *ends)
    return _without_header(text, top)


def _named_ends(cells: list[str], delimiter: str) -> tuple[int, int] | None:
    names = [bare(cell) for cell in cells]
    # `a,b` is a link between nodes of those names.
    if names[:2] in _LEADING_PAIRS and (len(names) > 2 or len(names[0]) > 1) and delimiter != " ":
        return 0, 1
    sender, receiver = _find(cells, _SENDERS), _find(cells, _RECEIVERS)
    # `from A to B` is a title.
    if sender is None or receiver is None or (delimiter == " " and {sender, receiver} != {0, 1}):
        return None
    return sender, receiver


def _leading_ends(cells: list[str], delimiter: str) -> tuple[int, int] | None:
    """Whatever two columns are called, they are the ends if the only other one is a quality."""
    named = [position for position, cell in enumerate(cells) if cell]
    if len(named) != 3 or delimiter == " " or not unit_of(cells[named[2]]):
        return None
    # One known end shows that the other is missing, or that the order cannot be assumed.
    return (named[0], named[1]) if _find(cells, _SENDERS + _RECEIVERS) is None else None


def _without_header(text: str, top: list[str]) -> Sheet:
    """Two names and perhaps a number on every row, after any title."""
    for delimiter in ";\t|, ":
        rows = [(line, _cells(source, delimiter)) for line, source in enumerate(top, 1)]
        rows = [(line, cells) for line, cells in rows if any(cells) and not _is_comment(cells)]
        while rows and len(rows[0][1]) < 2:
            del rows[0]
        if not rows:
            continue
        line, cells = rows[0]
        if len(cells) == 2 or (len(cells) == 3 and _NUMERIC.fullmatch(cells[2])):
            headings = ["from", "to", "reliability"][: len(cells)]
            return Sheet(text, delimiter, headings, line - 1, has_header=False)
        break
    raise Problem(
        "no row names the two ends of a link; start a CSV file with a header such as "
        "`from,to,reliability` and list one link a row, or name a format with --format"
    )


def _find(headings: list[str], words: tuple[str, ...]) -> int | None:
    names = [bare(heading) for heading in headings]
    return next((names.index(word) for word in words if word in names), None)


def _is_comment(cells: list[str]) -> bool:
    first = cells[0]
    return first[:1] == "#" and (first[1:2] in ("", " ", "#") or not any(cells[1:]))


def _cells(source: str, delimiter: str) -> list[str]:
    try:
        cells = next(_split(source, delimiter), (0, []))[1]
    except Problem:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(text: str, delimiter: str, skip: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Skipped lines are never parsed, so a stray quote in a title cannot swallow the rows."""
    held: list[str] = []

    def lines() -> Iterator[str]:
        for match in itertools.islice(_LINE.finditer(text), skip, None):
            held.append(match[0].strip().replace("\t", " ") if delimiter == " " else match[0])
            yield held[-1]

    line = skip + 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(cells) > _limits.TABLE_COLUMNS:
                message = f"there are more columns than the limit of {_limits.TABLE_COLUMNS}"
                raise LimitProblem(f"{message}; remove those not needed", line)
            if len(held) > 1:
                # A cell may span lines, but a quote left open would swallow the rows below it.
                next(csv.reader(held, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield line, [cell.strip() for cell in cells]
            line += len(held)
            held.clear()
    except csv.Error as error:
        raise Problem(f"the row cannot be read ({error}); check its quotes", line) from None


def read_edge_list(table: Sheet, options: ReadOptions) -> Topology:
    others = [
        heading
        for position, heading in enumerate(table.headings)
        if position not in (table.sender, table.receiver) and bare(heading) not in _NO_QUALITY
    ]
    heading = choose_column(others, options, "column")
    column = None if heading is None else table.headings.index(heading)
    direction = table.column(*_ONE_WAY, *_TWO_WAY, "type")
    rows = list(itertools.islice(table.rows(), _limits.IMPORT_EDGES + 1))
    check_edge_count(len(rows))
    ends = (table.sender, table.receiver)
    for end in ends:
        if all(WHOLE_FLOAT.fullmatch(cells[end]) for _, cells in rows):
            for _, cells in rows:
                cells[end] = cells[end][:-2]
    edges = []
    for line, cells in rows:
        sender, receiver = (Where(line, table.headings[i]).read(cell_name, cells[i]) for i in ends)
        directed = None
        if direction is not None:
            directed = _directed(cells[direction], Where(line, table.headings[direction]))
        value = "" if column is None else cells[column]
        edges.append(Edge(sender, receiver, value, Where(line, heading or ""), directed))
    network = build_network(edges, heading, options, average=True)
    if not table.has_header:
        network.notes.insert(0, f"There is no header; read rows as {', '.join(table.headings)}.")
    return network


def _directed(cell: str, where: Where) -> bool | None:
    word, heading = cell.lower(), bare(where.key)
    if heading == "type" or not word:
        return _DIRECTED.get(word)
    if word not in TRUTH and word not in ("0", "1"):
        raise where.problem(f"{quote(cell)} is neither true nor false; write one of those")
    return TRUTH.get(word, word == "1") == (heading in _ONE_WAY)


def cell_name(cell: str) -> str:
    # A spreadsheet keeps the zero of 010 when it is written ="010".
    protected = cell.startswith('="') and cell.endswith('"')
    return _spelling.name(cell[2:-1] if protected else cell)
