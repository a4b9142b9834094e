"""`kill -9` of the controller, with real agents and applications on lease."""

import re

from support.live import Lab
from support.outage import NAMES, kill_and_restart


def test_updates_go_on_without_the_controller_and_its_return_is_seamless(tmp_path):
    with Lab(tmp_path) as lab:
        outage = kill_and_restart(lab, before_s=6, without_s=12)
    print(outage)
    before, without, returning = outage.rates
    assert without > 0.9 * before > 10 and returning > 0.8 * before
    assert (outage.runs, outage.clashes, outage.sent_after_stop) == (1, 0, 0)
    assert sorted(text.partition(":")[0] for text in outage.absences) == sorted(NAMES)
    told = re.search(r"base: (\S+) s without.*cam: (\d+) updates", "\n".join(outage.absences))
    assert float(told[1]) > 12 and int(told[2]) > 0.95 * 12 * without
    assert outage.summary["pairs"][0]["updates"] > 10
