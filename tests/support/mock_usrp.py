"""Runs the modem with a stand-in for `gnuradio.uhd`, whose sink prints each burst's timing.

It also takes away `gr.logging`, whose methods Python lacks before GNU Radio 3.10.5. Run it with
the Python that has GNU Radio, and give it the modem's path and arguments.
"""

import os
import runpy
import sys
import time
from types import SimpleNamespace

import gnuradio
import numpy as np
import pmt
from gnuradio import gr

CLOCK_AHEAD_S = 1234.5


class Usrp(gr.sync_block):
    def set_samp_rate(self, rate):
        self.rate = rate

    def get_samp_rate(self):
        return self.rate

    def set_center_freq(self, hz, channel):
        pass

    def get_time_now(self):
        seconds = time.monotonic() + CLOCK_AHEAD_S
        return SimpleNamespace(get_real_secs=lambda: seconds)


class Sink(Usrp):
    def __init__(self, arguments, stream, length_tag):
        super().__init__("sink", [np.complex64], None)
        self.length_tag = length_tag

    def work(self, inputs, _outputs):
        tags = self.get_tags_in_window(0, 0, len(inputs[0]))
        values = {(tag.offset, str(tag.key)): pmt.to_python(tag.value) for tag in tags}
        for (offset, key), samples in values.items():
            if key == self.length_tag:
                start_s = sum(values[offset, "tx_time"]) - CLOCK_AHEAD_S
                print(f"on air {start_s:.6f} {start_s + samples / self.rate:.6f}", flush=True)
        return len(inputs[0])


class Source(Usrp):
    def __init__(self, arguments, stream):
        super().__init__("source", None, [np.complex64])

    def work(self, _inputs, _outputs):
        time.sleep(0.05)
        return 0


if __name__ == "__main__":
    gnuradio.uhd = SimpleNamespace(stream_args=dict, usrp_sink=Sink, usrp_source=Source)
    gr.logging = object
    del sys.argv[0]
    sys.path[0] = os.path.dirname(sys.argv[0])
    runpy.run_path(sys.argv[0], run_name="__main__")
