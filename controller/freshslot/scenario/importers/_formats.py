"""Tell the format from the content, since names and extensions often say nothing."""

import re
from pathlib import Path

from freshslot.scenario import _limits
from freshslot.scenario._problems import LimitProblem, Problem
from freshslot.scenario._text import read_text
from freshslot.scenario.importers._csv import read_edge_list, read_table
from freshslot.scenario.importers._graphml import read_graphml
from freshslot.scenario.importers._json import (
    is_meshviewer,
    parse_json,
    read_meshviewer,
    read_netjson,
)
from freshslot.scenario.importers._k7 import is_trace, read_trace
from freshslot.scenario.importers._topology import ReadOptions, Topology

# The options that mean something for each format.
_OPTIONS = {
    "k7": {"channels", "missing_rows"},
    "netjson": {"column", "metric", "reliability", "directed", "link_types"},
    "meshviewer": {"metric", "reliability", "link_types"},
    "graphml": {"column", "metric", "reliability", "directed"},
    "csv": {"column", "metric", "reliability", "directed"},
}
# A k7 trace also starts with JSON, but has its column names on a line of their own.
_TRACE_HEADER = re.compile(r"^[^\n{:]{0,200}datetime[^\n{:]{0,200}pdr", re.I | re.M)
_SCENARIO = re.compile(r"^(links|flows):", re.M)


def read_network(
    path: Path, options: ReadOptions, form: str | None = None, encoding: str | None = None
) -> tuple[Topology, str]:
    """The file's network, and the format that it was read as."""
    return parse_network(read_text(path, _limits.TRACE_BYTES, encoding), options, form)


def parse_network(text: str, options: ReadOptions, form: str | None = None) -> tuple[Topology, str]:
    top = text[: 1 << 16].lstrip()
    if not top:
        raise Problem("the file is empty; check that it is the right one")
    if form is None and _SCENARIO.search(top):
        raise Problem("this is a scenario already; give it to `freshslot check`")
    if form == "graphml" or (form is None and top[0] == "<"):
        _check("graphml", text, options)
        return read_graphml(text, options), "graphml"
    looks_json = top.startswith(("{", "[", "//", "/*")) and not _TRACE_HEADER.search(top)
    if form in ("netjson", "meshviewer") or (form is None and looks_json):
        _check("netjson", text, ReadOptions())
        document = parse_json(text)
        form = form or ("meshviewer" if is_meshviewer(document) else "netjson")
        _check(form, text, options)
        return (read_netjson if form == "netjson" else read_meshviewer)(document, options), form
    table = read_table(text)
    form = form or ("k7" if is_trace(table) else "csv")
    _check(form, text, options)
    return (read_trace if form == "k7" else read_edge_list)(table, options), form


def _check(form: str, text: str, options: ReadOptions) -> None:
    if form != "k7" and len(text) > _limits.IMPORT_BYTES:
        most = _limits.IMPORT_BYTES // _limits.MIB
        raise LimitProblem(f"the file is larger than the limit of {most} MiB; use a part of it")
    for name, value in vars(options).items():
        if value is not None and name not in _OPTIONS[form]:
            flag = "undirected" if value is False else name.replace("_", "-")
            raise Problem(f"--{flag} does not apply to a {form} file; leave it out")
