"""The examples and the limits in the docs are those of the code."""

import gzip
import re
from pathlib import Path

import pytest

from freshslot.cli.main import main
from freshslot.scenario import limits
from freshslot.scenario.explain import find_warnings
from freshslot.scenario.load import example_names, load_scenario
from support.scenarios import imported, sample

DOCS = Path(__file__).parents[3] / "docs"
SCENARIO = (DOCS / "reference/scenario.md").read_text("utf-8")
IMPORT = (DOCS / "reference/import-formats.md").read_text("utf-8")
STARTER_EXPLAINED = """\
lab: 4 nodes, 7 directed links, 2 flows
  slot          auto; 0.94 ms stands in for it here. `simulate` and `compare` choose one for
                a usual host, and `emulate` and `run` for the nodes they measure
  interference  single: one node sends in a slot
  links         reliability 0.3 to 0.9; 1 one-way
  policy        auto
  encrypt       frames are encrypted, and authenticated

flow cam: unicast from cam, 32 bytes sampled on demand
  to base: cost 2 * age
    cam -> relay -> base (2 hops, ETX 2.36)

flow sensor: unicast from sensor, 32 bytes sampled on demand
  to base: cost age^2
    sensor -> relay -> base (2 hops, ETX 2.68)
"""


def blocks(page, languages):
    found = re.findall(rf"(?ms)^```(?:{languages})\n(.*?)^```", page)
    assert found
    return found


@pytest.mark.parametrize("text", blocks(SCENARIO, "yaml"), ids=lambda text: text[:12])
def test_each_scenario_loads_without_a_warning(tmp_path, text):
    (tmp_path / "site.k7.gz").write_bytes(gzip.compress(sample("trace.k7").encode()))
    (tmp_path / "lab.yaml").write_text(text, encoding="utf-8")
    assert find_warnings(load_scenario(tmp_path / "lab.yaml")) == []


def test_the_output_of_check(capsys):
    assert main(["check", "starter"]) == 0
    assert capsys.readouterr().out == STARTER_EXPLAINED


def test_every_built_in_example_is_listed():
    assert [name for name in example_names() if f"`{name}`" not in SCENARIO] == []


def test_each_import_example_is_read():
    found = [list(imported(text).links.values()) for text in blocks(IMPORT, "text|json|csv")]
    assert found == [
        [0.8, 0.2],
        [0.9, 0.7, 0.9, 0.7],
        [0.8, 0.9],
        [0.9, 0.75, 0.9, 0.75],
        [0.9, 0.8, 0.7, 0.6],
    ]


@pytest.mark.parametrize(
    "limit",
    [
        f"in a file of {limits.SCENARIO_BYTES // limits.MIB} MiB",
        f"{limits.NODES:,} nodes",
        f"{limits.LINKS:,} directed links",
        f"{limits.FLOWS:,} flows",
        f"k7 file may have {limits.TRACE_BYTES // limits.MIB} MiB",
        f"any other file {limits.IMPORT_BYTES // limits.MIB} MiB",
    ],
)
def test_stated_limits(limit):
    assert limit in SCENARIO + IMPORT
