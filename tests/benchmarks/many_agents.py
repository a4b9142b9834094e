"""Starts many keyed agents at once beside busy processes, and times how long all take to join.

python tests/benchmarks/many_agents.py [AGENTS]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.live import FRESHSLOT, Lab, wait_until


def main(count):
    links = "".join(f"  - {{between: [n{n}, n{n // 30}]}}\n" for n in range(1, count))
    text = f"slot: 100ms\nlinks:\n{links}flows: [{{source: n1, to: n0}}]\n"
    with tempfile.TemporaryDirectory() as folder, Lab(folder) as lab:
        file = lab.scenario(text)
        assert lab.command("keys", file, "--out", "keys").returncode == 0
        flags = ["--key", "keys/controller.key", "--fixed-links"]
        daemon = lab.run(file, *flags)
        for _ in range(2 * os.cpu_count()):
            lab.start("busy", sys.executable, "-c", "while True: pass")
        start_s = time.monotonic()
        lab.fleet(file, "--keys", "keys")

        def all_are_up():
            up = list(daemon.node_states().values()).count("up")
            print(f"{time.monotonic() - start_s:.0f} s: {up} of {count} up", flush=True)
            return up == count

        wait_until(all_are_up, "all to join", timeout_s=100, every_s=3)
        assert "key" not in daemon.log()
        daemon.kill()

        # The agents now knock at a daemon that is about to fail.
        words = ["run", file, "--bind", lab.endpoint, "--metrics=off", *flags]
        failing = lab.start("failing", *FRESHSLOT, *words, "--record", "absent/run.fsr")
        assert failing.wait(120) == 2
        print(failing.log().splitlines()[-1])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1100)
