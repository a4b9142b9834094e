"""Checks a live run along a line of three while its channel gets worse."""

import os

from support.live import line, wait_until

_WINDOW_FRAMES = 50
_PATIENCE_S = 180


def affordable_slot_ms():
    """Emulated radios need CPU in every slot, so a crowded host gets longer ones."""
    crowding = os.getloadavg()[0] / len(os.sched_getaffinity(0))
    return min(max(100, round(40 * crowding)), 400)


class TwoHops:
    def __init__(self, lab, names, slot_ms, payload_bytes=32):
        # The scenario's guess is wrong, so the estimates have to move at every step.
        flow = f", payload: {payload_bytes}"
        scenario = line(*names, slot=f"{slot_ms}ms", reliability=0.05, flow=flow)
        self._daemon = lab.run(lab.scenario(scenario))
        self._hops = [names[:2], names[1:]]

    def check_that_estimates_follow(self, clear, weaken, cut):
        """Each argument sets the channel: to lose nothing, about 70%, and everything."""
        clear()
        self._daemon.wait_for_updates(timeout_s=_PATIENCE_S)
        self._wait_for_delivery_and_estimates(0.85, 1.0)

        weaken()
        self._wait_for_delivery_and_estimates(0.1, 0.65)
        self._daemon.wait_for_updates(1, _PATIENCE_S)

        cut()
        self._daemon.wait_for_slots(20, _PATIENCE_S)  # until what was sent before has been counted
        # Once one hop seems dead the flow stops, and the other gets only a rare probe.
        wait_until(lambda: min(self._estimates()) < 0.15, "a hop to seem dead", _PATIENCE_S)
        delivered, lost = self._outcomes()
        self._daemon.wait_for_metric("grants_total", lost + 2, fate="lost")
        summary = self._daemon.summary()
        assert summary["delivered"] == delivered
        (pair,) = summary["pairs"]
        assert pair["mean_age"] >= 2
        assert pair["measured_age_seconds"] >= 0.1

    def _wait_for_delivery_and_estimates(self, lowest, highest):
        """Delivery is that of the latest frames, so a stall of the host only delays this."""
        history = []

        def within_bounds():
            history.append(now := self._outcomes())
            earlier = [then for then in history if sum(now) - sum(then) >= _WINDOW_FRAMES]
            if not earlier:
                return False
            share = (now[0] - earlier[-1][0]) / (sum(now) - sum(earlier[-1]))
            figures = [share, *self._estimates()]
            print("delivery {:.2f}, estimates {:.2f} and {:.2f}".format(*figures))
            return all(lowest <= figure <= highest for figure in figures)

        what = f"delivery and both estimates to be from {lowest} to {highest}"
        wait_until(within_bounds, what, _PATIENCE_S, every_s=0.5)

    def _outcomes(self):
        state = self._daemon.state()
        return state["delivered"], state["lost"]

    def _estimates(self):
        metrics = self._daemon.metrics()
        return [metrics("link_reliability_ratio", sender=a, receiver=b) for a, b in self._hops]
