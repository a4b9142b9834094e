"""Runs as an interpreter starts, and takes parts of freshslot's surface away.

It works on public names and on the libraries through which flags, metrics and JSON leave.
"""

import argparse
import json

from prometheus_client.core import Metric

import freshslot
import freshslot_agent

_add_argument = argparse.ArgumentParser.add_argument
_add_sample = Metric.add_sample
_dumps = json.dumps


def add_argument(parser, *spellings, **options):
    action = _add_argument(parser, *spellings, **options)
    if spellings in (("--to",), ("--age",)):
        parser._actions.remove(action)
        del parser._option_string_actions[spellings[0]]
        default = action.default and action.type(action.default)
        parser.set_defaults(**{action.dest: default})
    return action


def add_sample(family, name, labels, *more, **options):
    if name != "freshslot_guard_seconds":
        kept = {label: value for label, value in labels.items() if label != "version"}
        _add_sample(family, name, kept, *more, **options)


def dumps(data, **options):
    if isinstance(data, dict) and "phase" in data:
        for node in data["nodes"]:
            node.pop("round_trip_seconds", None)
    return _dumps(data, **options)


argparse.ArgumentParser.add_argument = add_argument
Metric.add_sample = add_sample
json.dumps = dumps
freshslot.__all__.remove("lower_bound")
del freshslot_agent.Client.receive.__kwdefaults__["timeout_s"]
