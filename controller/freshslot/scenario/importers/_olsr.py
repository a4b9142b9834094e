"""olsrd's txtinfo and jsoninfo: the whole topology, or failing that one node's own links."""

import itertools
import re
from collections.abc import Mapping

from freshslot.scenario import _limits, _spelling
from freshslot.scenario._problems import Problem, too_many
from freshslot.scenario.importers._attributes import ListedLink, read_listed
from freshslot.scenario.importers._headings import bare
from freshslot.scenario.importers._json import Object, objects_in, texts
from freshslot.scenario.importers._table import find_column, find_header
from freshslot.scenario.importers._topology import ReadOptions, Topology, Where, check_edge_count

# For each table: what the node that reports a link is called, and what its neighbour is.
_ENDS = {
    "topology": (("lasthopip",), ("destip", "destinationip")),
    "links": (("localip",), ("remoteip",)),
}
_COSTS = ("cost", "tcedgecost", "linkcost")
_TWO_WORDS = re.compile(r"(?i)\b(?:dest\.?|last hop|local|remote) ip\b")
_TITLE = re.compile(r'(?im)^[ \t",;]*+table: *(\w[\w -]*)')
_HEADER = re.compile(r"(?i)last hop ip|local ip\W{1,40}remote ip")
_NO_LINKS = "the dump has no Topology or Links table with rows; ask olsrd for /topology or /all"


def is_olsr_text(text: str) -> bool:
    return bool(_HEADER.search(text[: 1 << 16]) or "Table: Topology" in text)


def is_olsr_json(document: Object) -> bool:
    first = (rows[0] for name in _ENDS if isinstance(rows := document.get(name), list) and rows)
    return any(isinstance(row, dict) and {"lasthopip", "localip"} & row.keys() for row in first)


def read_olsr_text(text: str, options: ReadOptions) -> Topology:
    if text.count("\n") > _limits.TABLE_ROWS:
        raise too_many("rows", _limits.TABLE_ROWS, "use a part of them")
    titles = list(_TITLE.finditer(text))
    if len(titles) > _limits.TABLE_COLUMNS:
        raise too_many("tables", _limits.TABLE_COLUMNS, "save one dump in each file")
    starts = [0, *(title.start() for title in titles), len(text)]
    for name in _ENDS:
        links, used = [], set()
        for number, (start, end) in enumerate(itertools.pairwise(starts)):
            found = _text_table(text[start:end], text.count("\n", 0, start), name)
            links += found
            check_edge_count(len(links))
            used |= {number - 1} if found else set()
        if links:
            others = [title[1].strip() for at, title in enumerate(titles) if at not in used]
            return _network(name, links, list(dict.fromkeys(others)), options)
    raise Problem(_NO_LINKS)


def _text_table(section: str, lines_before: int, name: str) -> list[ListedLink]:
    def find_ends(cells: list[str], _: str) -> tuple[int, int] | None:
        reporter, neighbour = (find_column(cells, words) for words in _ENDS[name])
        return None if reporter is None or neighbour is None else (reporter, neighbour)

    # An editor may have turned the tabs into spaces, so each heading becomes one word.
    section = _TWO_WORDS.sub(lambda heading: heading[0].replace(" ", "_"), section)
    table = find_header("\n" * lines_before + section, find_ends)
    links: list[ListedLink] = []
    if table is None:
        return links
    columns = table.other_headings()
    for line, cells in table.rows():
        ends = (
            Where(line).read(_spelling.name, cells[at]) for at in (table.sender, table.receiver)
        )
        values = {heading: cells[at] for heading, at in columns.items() if table.headings[at]}
        links.append(ListedLink(next(ends), next(ends), values, Where(line)))
        check_edge_count(len(links))
    return links


def read_olsr_json(document: Object, options: ReadOptions) -> Topology:
    for name, ends in _ENDS.items():
        links = [_json_link(texts(row), ends, where) for where, row in objects_in(document, name)]
        if links:
            others = [key for key, value in document.items() if isinstance(value, list | dict)]
            return _network(name, links, [key for key in others if key != name], options)
    raise Problem(_NO_LINKS)


def _json_link(
    values: Mapping[str, str], ends: tuple[tuple[str, ...], ...], where: Where
) -> ListedLink:
    keys = [next((word for word in words if word in values), words[-1]) for words in ends]
    reporter, neighbour = (
        Where(key=f"{where.key}.{key}").read(_spelling.name, values.get(key, "")) for key in keys
    )
    rest = {key: value for key, value in values.items() if key not in keys}
    return ListedLink(reporter, neighbour, rest, where)


def _network(
    name: str, links: list[ListedLink], others: list[str], options: ReadOptions
) -> Topology:
    notes = []
    if name == "links":
        # Each of the node's interfaces has its own address.
        local = links[0].sender
        links = [link._replace(sender=local) for link in links]
        notes.append(f"There is no Topology table, so these are only the links of {local}.")
    cost = next((key for key in links[0].values if bare(key) in _COSTS), None)
    # Both ends report each link of the topology, whereas a node's own may be parallel.
    network = read_listed(
        links,
        options,
        "column",
        average=name == "topology",
        cost=(cost, "etx-two-way") if cost else None,
    )
    network.notes[:0] = notes
    network.unused["tables"] = others
    return network
