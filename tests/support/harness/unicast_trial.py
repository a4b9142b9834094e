"""A trial on radios whose unicasts are quick, so that the controller puts those in its slots."""

from support.harness.testbed import Radio
from support.harness.trial import Trial


class QuickUnicasts(Radio):
    def channel_s(self, size, is_unicast):
        return self.airtime_s(size) / (10 if is_unicast else 1)


class UnicastTrial(Trial):
    def __init__(self, seed, is_auto=None):
        super().__init__(seed, "grants", is_auto, duty=0, slot_us=20_000)
        self.radio = QuickUnicasts(*self.radio)
        # The guard keeps a chosen slot long enough for a seed to take little time.
        self.write(guard="4ms" if self.is_auto else "2ms", frame=self.radio.mtu)
        if self.rng.random() < 0.5:
            self.write(unicast=True)

    def draw_flow(self, rng, name):
        flow = super().draw_flow(rng, name)
        return flow | {"to": flow["to"][:1], "payload": rng.choice([flow["payload"], 200, 900])}
