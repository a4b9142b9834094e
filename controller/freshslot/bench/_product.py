"""The real daemon and fleet as a benchmark's processes. Each prints lines of JSON."""

import argparse
import json
import logging

from freshslot.cli import _demo, _fleet, _live
from freshslot_agent.runtime._process import StopRequest, tune_process
from freshslot_agent.runtime._reactor import monotonic_us

_SAMPLE_US = 50_000


def controller(words: list[str]) -> int:
    """Takes the flags of `demo`. Prints its endpoint and time zero, and at the end its summary."""
    from freshslot.daemon._assembly import serve
    from freshslot.daemon._loop import Loop

    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    _demo.configure(parser)
    args, stop = parser.parse_args(words), StopRequest()
    options = _live.daemon_options(args)
    scenario, loop = options.load(), Loop("tcp://127.0.0.1:*", None)

    def announce(page: str | None) -> None:
        ready = {"endpoint": loop.server.endpoint, "origin_us": loop.origin_us}
        print(json.dumps(ready), flush=True)
        tune_process(args)

    try:
        summary = serve(options, scenario, loop, stop, announce, lambda _: None)
    finally:
        loop.close()
    print(json.dumps(summary))
    return 0


def fleet(words: list[str]) -> int:
    """Takes the flags of `fleet`. Prints a line after slot 0.

    At the end it prints where the nodes, at many moments, placed the controller's time zero on
    this host's clock.
    """
    parser = argparse.ArgumentParser()
    _fleet.configure(parser)
    args, stop = parser.parse_args([*words, "--quiet"]), StopRequest()
    origins_us: list[int] = []
    with _fleet.open_fleet(args) as simulated:
        stations = list(simulated.stations.values())[:10]

        def sample() -> None:
            simulated.call_at(monotonic_us() + _SAMPLE_US, sample)
            slots = stations[0].node.slots
            if slots is not None and slots.epoch_us is not None:
                if not origins_us:
                    print("{}", flush=True)
                for station in stations:
                    offset_us = station.node.clock.offset_us(station.now_us())
                    origins_us.append(-station.clock_offset_us - offset_us)

        sample()
        simulated.run(stop)
    print(json.dumps({"origins_us": origins_us}))
    return 0
