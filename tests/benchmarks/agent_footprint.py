"""Memory and processor time of the bundled agent at 10 ms slots.

Run: python tests/benchmarks/agent_footprint.py [--python /usr/bin/python3]

Three keyed agents relay one flow over UDP. The relay receives or sends in every slot, so it is
the worst case. The exit status is 1 if an agent reaches 35 MB or 5% of a core.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.live import Lab, line

NODES = ("source", "relay", "sink")
MOST_MB, MOST_PERCENT = 35, 5


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--python", default="/usr/bin/python3", help="runs the bundle")
    parser.add_argument("--more", default="", help="a further line, such as 'lease: 1h'")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Lab(folder) as lab:
        file = lab.scenario(line(*NODES, slot="10ms", more=args.more))
        for words in (["bundle"], ["keys", file, "--out=keys"]):
            lab.command(*words).check_returncode()
        daemon = lab.run(file, "--key=keys/controller.key")
        bundle = (args.python, "-I", "freshslot-agent.pyz")
        agents = [lab.agent(n, f"--key=keys/nodes/{n}.key", program=bundle) for n in NODES]
        daemon.wait_for_updates(50)
        before, began = [processor_s(agent) for agent in agents], time.monotonic()
        time.sleep(args.seconds)
        used_s = [processor_s(agent) - was for agent, was in zip(agents, before, strict=True)]
        percents = [100 * each / (time.monotonic() - began) for each in used_s]
        resident = [memory_mb(agent, "VmRSS") for agent in agents]
        peaks = [memory_mb(agent, "VmHWM") for agent in agents]
        summary = daemon.summary()
    print(f"{summary['delivered']} of {summary['grants']} grants delivered, lag {summary['lag']}")
    for node, mb, peak, percent in zip(NODES, resident, peaks, percents, strict=True):
        print(f"{node:<8}{mb:5.1f} MB resident ({peak:.1f} at peak), {percent:.1f}% of a core")
    if summary["delivered"] < summary["slots"] / 2:
        sys.exit("fewer than half of the slots carried a frame, so these figures mean little")
    return int(max(peaks) >= MOST_MB or max(percents) >= MOST_PERCENT)


def processor_s(process):
    """User and system time of all its threads, ZeroMQ's included."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory_mb(process, field):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) * 1024 / 1e6


if __name__ == "__main__":
    sys.exit(main())
