"""What programs do at their agents shows in the status and in a record."""

from freshslot.accounting.feed import NodeStatus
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
