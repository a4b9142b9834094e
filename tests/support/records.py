"""Records made from a synthetic feed, and records put together byte by byte."""

from pathlib import Path

import msgpack

from freshslot.accounting.feed import Change, ClosedSlots, Note
from freshslot.accounting.totals import RunTotals
from freshslot.records.format import PREAMBLE, pack_block
from freshslot.records.writer import Recorder
from freshslot.scenario.write import dump_scenario
from support.synthetic_feed import SyntheticFeed, line_scenario

VERSION_1_SAMPLE = Path(__file__).with_name("record-v1.fsr")
LINE = line_scenario(target=9.0)


def write_record(path, run, events, closed=True):
    """Returns the summary that a daemon would have printed."""
    recorder, totals = Recorder(path, run), RunTotals(run)
    for event in events:
        if isinstance(event, ClosedSlots):
            recorder.slots_closed(event)
            totals.slots_closed(event)
        elif isinstance(event, Change):
            recorder.change(event)
            totals.change(event)
        elif isinstance(event, Note):
            recorder.note(event)
        else:
            recorder.status(event)
            totals.status(event)
    recorder.close(totals.summary() if closed else None)
    assert recorder.error is None
    return totals.summary()


def steady(feed, slots, batch_slots=10):
    for _ in range(slots // batch_slots):
        yield feed.batch(batch_slots)
        yield feed.status()


def synthetic_record(path, scenario=LINE, slots=1000, policy="age-debt", seed=0, closed=True):
    feed = SyntheticFeed(scenario, seed, slots)
    return write_record(path, feed.run._replace(policy=policy), steady(feed, slots), closed)


def start_entry(scenario=LINE, **changed):
    body = {"revision": 0, "freshslot": "0.1.0", "unix_s": 1.8e9, "policy": "age-debt", "seed": 0}
    return "start", {**body, "planned_slots": None, **changed}, dump_scenario(scenario)


def batch_entries(batches, revision=0, first_slot=0):
    entries = []
    for batch in batches:
        entries.append(("batch", (revision, first_slot, *batch), ""))
        first_slot = batch.end_slot
    return entries


def blocks_of(entries):
    """A block for each entry; bytes stand for themselves."""
    return [pack_block(e if isinstance(e, bytes) else msgpack.packb(e)) for e in entries]


def record_bytes(entries):
    return PREAMBLE + b"".join(blocks_of(entries))
