"""CPU time and peak memory of `explain` on a long record with one outage, and on a longer one.

The feed is synthetic, and goes through the real writer. In the middle, a link is out for 6 s.

python tests/benchmarks/explain_long.py [--hours 8] [--slot-ms 50] [--times 10]
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

OUTAGE_S, BATCH_SLOTS = 6, 5
LINK = "n1", "n0"
MOST_GROWTH = 1.1


def make_record(path, seconds, slot_s):
    from freshslot.records import appender
    from freshslot.records.writer import Recorder
    from support.synthetic_feed import SyntheticFeed, grid_scenario

    # This feed is far faster than any run, so the writer may fall behind it.
    appender.MAX_BACKLOG_BYTES, appender._CLOSE_TIMEOUT_S = 2**30, 3600
    feed = SyntheticFeed(grid_scenario(2, 3).model_copy(update={"slot_s": slot_s}))
    recorder, status = Recorder(path, feed.run._replace(policy="age-debt")), feed.status()
    while (time_s := feed.slot * slot_s) < seconds:
        feed.dead_links = {LINK} if 0 <= time_s - seconds / 2 < OUTAGE_S else set()
        recorder.slots_closed(feed.batch(BATCH_SLOTS))
        if feed.slot % (20 * BATCH_SLOTS) == 0:
            recorder.status(status)
    recorder.close({})


def measure(*words):
    """Return the command's output, its CPU time and its peak memory in MB."""
    with tempfile.TemporaryFile() as output:
        command = subprocess.Popen([sys.executable, "-m", "freshslot", *words], stdout=output)
        _, status, usage = os.wait4(command.pid, 0)
        assert status == 0, words
        cpu_s, peak_mb = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
        print(f"  {words[0]} {' '.join(words[2:4])}: {cpu_s:.1f} s of CPU, peak {peak_mb:.0f} MB")
        output.seek(0)
        return output.read(), cpu_s, peak_mb


def explained(folder, hours, slot_s):
    record, seconds = str(Path(folder, f"{hours}.fsr")), 3600 * hours
    # In a process of its own, since a child's peak starts from its parent's size.
    maker = multiprocessing.Process(target=make_record, args=(record, seconds, slot_s))
    maker.start()
    maker.join()
    print(f"{hours:g} h: {seconds / slot_s:,.0f} slots, {os.path.getsize(record) / 1e6:.0f} MB")
    output, cpu_s, peak_mb = measure("explain", record, "--json")
    spikes = json.loads(output)["spikes"]
    assert spikes, "the outage was not found"
    for spike in spikes:
        assert (spike["cause"], spike["subject"]) == ("link", " -> ".join(LINK)), spike
        assert spike["start_seconds"] < seconds / 2 + OUTAGE_S < spike["end_seconds"] + 1, spike
    print(f"  {len(spikes)} spikes, all at the outage")
    return record, cpu_s, peak_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    parser.add_argument("--slot-ms", type=float, default=50)
    parser.add_argument("--times", type=int, default=10, help="how much longer the second is")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        record, cpu_s, peak_mb = explained(folder, args.hours, args.slot_ms / 1e3)
        page, middle_s = Path(folder, "page.html"), 1800 * args.hours
        _, report_s, _ = measure("report", record, "--no-simulation", f"--out={page}")
        span = f"--from={middle_s - 10}s", f"--to={middle_s + 20}s"
        measure("report", record, *span, f"--out={page}", "--force")
        assert "30 s: " in page.read_text() and "lost frame after frame" in page.read_text()
        _, _, longer_mb = explained(folder, args.hours * args.times, args.slot_ms / 1e3)
    return int(cpu_s > report_s or longer_mb > MOST_GROWTH * peak_mb)


if __name__ == "__main__":
    sys.exit(main())
