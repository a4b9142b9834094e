"""Keep a simulation's links, and who hears whom, in step with the nodes' positions."""

import math

import numpy as np

from freshslot.planner.planner import Planner
from freshslot.scenario.movement import FADING_SHARE, NEAR_RELIABILITY, Movement
from freshslot.scenario.numbering import channel_memory
from freshslot.study.world import World

_STRIDE_SHARE = 1 / 60
"""Links are worked out again before any node has moved by this share of the range."""


class MovingLinks:
    def __init__(self, planner: Planner, world: World, seed: int) -> None:
        self._planner, self._world = planner, world
        network = planner.network
        self._movement = Movement(network.scenario, seed)
        self._slot_s, self._links = network.scenario.slot_s, network.scenario.links
        self._ends = np.array(network.sender, np.intp), np.array(network.receiver, np.intp)
        self._bursty = [number for number, link in enumerate(self._links) if link.burst]
        self._is_audible = np.zeros((0, 0), bool)
        self._due_slot = 0

    def follow(self, end_slot: int) -> int:
        """Bring the links up to date, and return the slot in which that is next due."""
        if self._world.slot >= self._due_slot:
            slot, stride_m = self._world.slot, _STRIDE_SHARE * self._movement.range_m
            tracks = self._movement.tracks.values()
            until_s = min(track.time_after(slot * self._slot_s, stride_m) for track in tracks)
            self._due_slot = max(slot + 1, math.ceil(min(until_s / self._slot_s, end_slot) - 1e-6))
            # The positions of the middle slot stand for them all.
            self._place((slot + self._due_slot - 1) / 2 * self._slot_s)
        return self._due_slot

    def _place(self, time_s: float) -> None:
        world, range_m = self._world, self._movement.range_m
        x, y = np.array(self._movement.positions(time_s)).T
        distances_m = np.hypot(x[:, None] - x, y[:, None] - y)
        chances = NEAR_RELIABILITY * ((range_m - distances_m) / (FADING_SHARE * range_m)).clip(0, 1)
        np.fill_diagonal(chances, 0)
        reliabilities = chances[self._ends]
        changed = np.flatnonzero(reliabilities != world.reliability)
        world.reliability[:] = reliabilities
        for link, reliability in zip(
            changed.tolist(), reliabilities[changed].tolist(), strict=True
        ):
            self._planner.set_reliability(link, reliability)
        for link in self._bursty:
            world.memory[link] = channel_memory(reliabilities[link], self._links[link].burst)
        if not np.array_equal(is_audible := chances > 0, self._is_audible):
            self._is_audible = is_audible
            self._planner.set_audible([set(np.flatnonzero(row).tolist()) for row in is_audible])
