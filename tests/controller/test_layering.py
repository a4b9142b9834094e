"""Imports point one way, and each package keeps to what it may use."""

import ast
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[2]
PACKAGES = ("agents/freshslot_agent", "sim_backend/freshslot_sim", "controller/freshslot")


@cache
def sources():
    """The syntax tree of each module, by its dotted name. A folder's own file ends in __init__."""
    return {
        ".".join(file.relative_to((ROOT / package).parent).with_suffix("").parts): ast.parse(
            file.read_text(encoding="utf-8")
        )
        for package in PACKAGES
        for file in (ROOT / package).rglob("*.py")
    }


def import_graph(trees):
    """Every import counts: those inside functions, and those made only for type checking."""

    def module(*names):
        known = [form for name in names for form in (name, f"{name}.__init__") if form in trees]
        return known[0] if known else names[0].partition(".")[0]

    graph = nx.DiGraph()
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph.add_edges_from((name, module(alias.name)) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                for alias in node.names:
                    graph.add_edge(name, module(f"{node.module}.{alias.name}", node.module))
    return graph


def cycles(graph):
    """Groups that import each other, among the files and subfolders of any one folder."""
    siblings = nx.DiGraph()
    for importer, imported in graph.edges:
        one, other = importer.split("."), imported.split(".")
        depth = next((n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), None)
        if depth is not None:
            siblings.add_edge(".".join(one[: depth + 1]), ".".join(other[: depth + 1]))
    return [sorted(group) for group in nx.strongly_connected_components(siblings) if len(group) > 1]


def imported_by(*prefixes):
    return {to for by, to in import_graph(sources()).edges if by.startswith(prefixes)}


def importers_of(prefix):
    return {by for by, to in import_graph(sources()).edges if to.startswith(prefix)}


def packages(modules):
    return {module.partition(".")[0] for module in modules} - sys.stdlib_module_names


def test_no_files_or_folders_import_each_other():
    assert cycles(import_graph(sources())) == []


def test_a_cycle_is_found_between_folders_and_inside_a_function():
    texts = {
        "p.a.one": "from p.b import two",
        "p.a.three": "",
        "p.b.two": "def late():\n    import p.a.three",
    }
    trees = {name: ast.parse(text) for name, text in texts.items()}
    assert cycles(import_graph(trees)) == [["p.a", "p.b"]]


def test_the_agent_needs_only_pyzmq_msgpack_and_cryptography():
    optional = {"paho": "mqtt", "pymavlink": "mavlink", "zenoh": "zenoh"}
    needed = packages(imported_by("freshslot_agent."))
    assert needed == {"cryptography", "freshslot_agent", "msgpack", "zmq", *optional}
    for library, bridge in optional.items():
        assert importers_of(library) == {f"freshslot_agent.bridges.{bridge}"}


def test_the_other_packages_use_the_agent_through_one_interface():
    used = {name for name in imported_by("freshslot.", "freshslot_sim.") if "_agent." in name}
    assert used <= {"freshslot_agent.__init__", "freshslot_agent.internal"}


def test_the_simulated_air_does_not_know_the_controller():
    assert "freshslot" not in packages(imported_by("freshslot_sim."))


def test_the_plan_does_not_know_the_simulated_air():
    folders = {name.split(".")[1] for name in importers_of("freshslot_sim.")}
    assert not folders & {"control", "planner", "policies", "scenario"}


def test_logic_holds_no_socket_and_reads_no_clock():
    logic = ("freshslot.control.", "freshslot_agent.node.", "freshslot_agent.protocol.")
    above = ("envelope", "multiplexer", "inbox", "outbox", "receive_buffer", "dispatcher", "topics")
    logic += tuple(f"freshslot_agent.apps.{name}" for name in above)
    assert not imported_by(*logic) & {"datetime", "socket", "threading", "time", "zmq"}


def test_one_name_names_one_class():
    names = Counter(
        node.name.lstrip("_")
        for tree in sources().values()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
