"""The bridge guide's scenario and commands, run as written but for their ports."""

import json
import re
import shlex
import socket
from collections import defaultdict
from pathlib import Path

import zenoh

from support.live import AGENT, free_port, wait_until

GUIDE = (Path(__file__).parents[2] / "docs/guides/bridges.md").read_text("utf-8")
SCENARIO = re.search(r"```yaml\n(.*?)```", GUIDE, re.DOTALL)[1]


class GuideSection:
    def __init__(self, lab, heading):
        self.lab, self.ports = lab, defaultdict(free_port)
        block = re.search(rf"## {heading}\n+```sh\n(.*?)```", GUIDE, re.DOTALL)[1]
        block = re.sub(r"\b\d{4,5}\b", lambda port: str(self.ports[int(port[0])]), block)
        self.commands = [shlex.split(line) for line in block.splitlines()]

    def start_bridge(self, index, *flags):
        program, *words = self.commands[index]
        assert program == "freshslot-agent"
        return self.lab.start("bridge", *AGENT, *words, *flags)

    def start_bridges(self, *flags, sign="ready"):
        bridges = [self.start_bridge(index, *flags) for index in (0, 1)]
        for bridge in bridges:
            bridge.wait_for_log("ready")
            bridge.wait_for_log(sign)
        return bridges


def start_broker(lab, port, is_persistent=True, is_logging=True, is_prompt=False):
    settings = lab.folder / f"mosquitto-{port}.conf"
    settings.write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\n"
        f"log_type {'all' if is_logging else 'error'}\nset_tcp_nodelay {str(is_prompt).lower()}\n"
        f"persistence {str(is_persistent).lower()}\npersistence_file {port}.db\n"
    )
    broker = lab.start("mosquitto", "/usr/sbin/mosquitto", "-c", settings)
    wait_until(lambda: _accepts(port), "the broker")
    return broker


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def zenoh_program(port):
    settings = {
        "mode": "client",
        "connect": {"endpoints": [f"tcp/127.0.0.1:{port}"]},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))
