"""What programs do at their agents shows in the status and in a record and its report."""

import re

from freshslot.accounting.feed import NodeStatus, Note
from freshslot.cli.main import main
from freshslot.monitor.http import state
from freshslot.monitor.status import status_lines
from support.records import write_record
from support.synthetic_feed import Observed, SyntheticFeed, line_scenario

COUNTS = ({"sent_messages": 7, "failed_messages": 2}, {"forged": 1}, {"received_messages": 5})
NODES = [NodeStatus("up", False, 0.0, 1e-3, counts) for counts in COUNTS]


def test_the_status_names_the_nodes_that_counted():
    shown = state(Observed(line_scenario()).advance(5, nodes=NODES).live)
    expected = "sent messages 7 at a; received messages 5 at c; failed messages 2 at a"
    assert f"applications: {expected}" in status_lines(shown, 10)


def test_a_record_exports_the_counts(tmp_path):
    feed = SyntheticFeed(line_scenario())
    write_record(tmp_path / "run.fsr", feed.run, [feed.batch(10), feed.status(nodes=NODES)])
    assert main(["export", str(tmp_path / "run.fsr"), "-o", str(tmp_path / "out")]) == 0
    rows = (tmp_path / "out/applications.csv").read_text().splitlines()[1:]
    expected = ["a,sent_messages,7", "a,failed_messages,2", "c,received_messages,5"]
    assert [",".join(row.split(",")[2:5]) for row in rows] == expected


def test_the_report_adds_up_a_bridges_drops_over_its_agents(tmp_path):
    feed, events = SyntheticFeed(line_scenario()), []
    for drops in (3, 40, "restarted", 500, 6000):
        if drops == "restarted":
            events.append(Note(100, "restarted", "b"))
        else:
            nodes = [NODES[0], NODES[1]._replace(counters={"bridge_drops": drops}), NODES[2]]
            events += [feed.batch(50), feed.status(nodes=nodes)]
    write_record(tmp_path / "run.fsr", feed.run, events)
    page = tmp_path / "run.html"
    assert main(["report", str(tmp_path / "run.fsr"), "--no-simulation", "-o", str(page)]) == 0
    section = re.search(r'id="applications">(.*?)</section>', page.read_text(), re.DOTALL)[1]
    words = " ".join(re.sub("<.*?>", " ", section).split())
    assert "bridge drops a 7 0 2 0 0 b 0 0 0 0 6,040 c 0 5 0 0 0" in words
