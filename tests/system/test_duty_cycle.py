"""Real processes under a duty cycle, judged by what their radios send."""

from support.live import Lab, line, wait_until
from support.tapped_radio import Tap

FRAME_S = 8 * (32 + 32 + 28 + 38) / 1e6
"""Header and tag, payload, IP and UDP, and Ethernet's own bytes, at 1 Mbit/s."""


def test_the_limit_holds_through_a_restart_of_the_controller_and_shows_in_the_metrics(tmp_path):
    with Lab(tmp_path) as lab:
        file = lab.scenario(line("a", "b", more="duty_cycle: 2%\nduty_window: 5s\n"))
        tap = Tap(tmp_path, "a", f"{lab.radio},rate=1M")
        lab.agent("a", "--duty-cycle", "1%", "--duty-window", "5s", radio=tap.radio)
        lab.agent("b")
        daemon = lab.run(file)
        daemon.wait_for_updates(10)
        daemon.kill()
        daemon = lab.run(file)
        daemon.wait_for_updates(40)
        wait_until(lambda: 0.005 < daemon.metric("node_duty_used_ratio", node="a") <= 0.01)
        limits = [daemon.metric("node_duty_cycle_ratio", node=name) for name in "ab"]
        assert limits == [0.01, 0.02]
        assert daemon.metric("missed_grants_total", cause="duty") < 5
        assert "% of 1%" in lab.command("status", "--metrics", daemon.address, "--all").stdout
    times_s = [seen.time_s for seen in tap.sent()]
    most_frames = max(sum(start <= each < start + 5 for each in times_s) for start in times_s)
    assert 0.005 < most_frames * FRAME_S / 5 <= 0.01
