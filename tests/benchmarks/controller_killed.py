"""A minute without the controller: python tests/benchmarks/controller_killed.py."""

import sys
import tempfile

from support.live import Lab
from support.outage import kill_and_restart


def main():
    with tempfile.TemporaryDirectory() as folder, Lab(folder) as lab:
        outage = kill_and_restart(lab, before_s=20, without_s=60)
    before, without, returning = outage.rates
    print(
        f"updates a second, three hops away: {before:.2f} with the controller, {without:.2f} "
        f"without ({without / before - 1:+.1%}), {returning:.2f} while it returned\n"
        f"frames that clashed: {outage.clashes}, in {outage.runs} run",
        *outage.absences,
        sep="\n",
    )
    return without < 0.9 * before or outage.clashes > 0 or outage.runs > 1


if __name__ == "__main__":
    sys.exit(main())
