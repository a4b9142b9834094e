"""How often each wave is sent: the square-root law, within each region that contends.

A wave with weight W and rate r adds W / 2r to the weighted age. Each region's air, each radio, each
host and each duty cycle has a price, which rises until its load is within its limit. A wave's rate
is then the root of its weight over twice the price of one turn. Last, the rates of each region are
scaled to where fresher samples no longer make up for longer waits.
"""

import math
from collections.abc import Sequence

import numpy as np

from freshslot.policies.paced.airtime import Vector
from freshslot.policies.paced.loads import WaveLoads
from freshslot.policies.paced.waves import PaceInputs, PlannedLane, groupings, lay_out

_AIR_LIMIT, _RADIO_LIMIT, _HOST_LIMIT, _DUTY_LIMIT = 0.65, 0.8, 0.6, 0.9
_BURST_LIMIT = 0.75
"""Above this load, turns of many frames run into each other, and their collisions feed a queue."""
_PRICE_ROUNDS = 60
_SCALES = 2 ** np.linspace(-1.5, 1.5, 19)
SLOPE_TO_SPARE = 0.12
"""Rates rest where 1% more would still save this many percent of age, since a queue builds soon."""
_GAIN_TO_REGROUP = 0.9


class RatePlan:
    """This is a layout of waves with their rates, in turns a microsecond."""

    def __init__(self, inputs: PaceInputs, grouping: int, weights: Sequence[float]) -> None:
        self.inputs, self.grouping = inputs, grouping
        layout = lay_out(inputs, groupings(inputs)[grouping], weights)
        self.waves, self.paths = layout.waves, layout.paths
        self.wave_of = {lane: number for number, wave in enumerate(self.waves) for lane in wave}
        self.sample_rates = np.array([self._sample_rate(wave) for wave in self.waves])
        """No wave needs more turns than its flows have samples."""
        self._loads = WaveLoads(inputs, self.wave_of, len(self.waves))
        self.air_us: Vector = self._loads.air_us
        """One turn of each wave is heard at each node for this long."""
        heard = (self.air_us > 0).astype(float)
        self.is_near = heard.T @ heard > 0
        """Some node hears both of these two waves."""
        self.weights = np.zeros(len(self.waves))
        self._carried = dict.fromkeys(self.wave_of, 0.0)
        for pair, path in self.paths.items():
            for lane in path:
                self._carried[lane] += weights[pair]
            for lane in _joined(path):
                self.weights[self.wave_of[lane]] += weights[pair]
        self.rates = self._best_scaled(self._by_prices()) if self.waves else np.zeros(0)
        """A wave is worth this rate, even if it has fewer samples."""
        self.ages_us = self._ages_us() if self.waves else {}
        """The model predicts these mean ages."""
        self.cost = sum(weights[pair] * age_us for pair, age_us in self.ages_us.items())

    def duty_loads(self, rates: Vector) -> Vector:
        """Return, for each wave, the greatest load on a duty cycle that it draws on."""
        work = self._loads.duty_us / _DUTY_LIMIT
        return _greatest_load(work, np.minimum(rates, self.sample_rates))

    def _sample_rate(self, wave: Sequence[PlannedLane]) -> float:
        flows = {flow for lane in wave for flow in lane.flows}
        return sum(self.inputs.samples_per_us[flow] for flow in sorted(flows))

    def _by_prices(self) -> Vector:
        loads = self._loads
        work = np.vstack(
            [
                loads.air_us / _AIR_LIMIT,
                loads.radio_us / _RADIO_LIMIT,
                loads.host_us / _HOST_LIMIT,
                loads.duty_us / _DUTY_LIMIT,
            ]
        )
        work = work[work.any(axis=1)]
        weights = np.maximum(self.weights / self.weights.max(), 1e-12)
        alone = 1 / work.max(axis=0)
        prices = np.square(np.sqrt(work * weights / 2).sum(axis=1)) / len(work)
        for _ in range(_PRICE_ROUNDS):
            rates = np.minimum(np.sqrt(weights / (2 * prices @ work)), 2 * alone)
            prices *= np.clip(work @ np.minimum(rates, self.sample_rates), 0.25, 4)
        fullest = _greatest_load(work, np.minimum(rates, self.sample_rates))
        return np.asarray(np.minimum(rates / np.maximum(fullest, 1), alone))

    def _best_scaled(self, rates: Vector) -> Vector:
        """Give each wave the scale at which the waves near it are freshest."""
        bursts = self._loads.bursts_us / _BURST_LIMIT
        burst_loads = _greatest_load(bursts, np.minimum(rates, self.sample_rates))
        with np.errstate(divide="ignore"):
            most = np.maximum(1 / np.maximum(self.duty_loads(rates), burst_loads), 1)
        tried = rates * np.minimum(_SCALES[:, None], most)
        waits_us, delays_us = self._waits_and_delays_us(tried)
        costs = waits_us * self.weights
        for (lane, wave), delay_us in zip(self.wave_of.items(), delays_us.T, strict=True):
            costs[:, wave] += self._carried[lane] * delay_us
        scores = costs @ self.is_near * _SCALES[:, None] ** SLOPE_TO_SPARE
        return np.asarray(tried[scores.argmin(axis=0), np.arange(len(rates))])

    def _waits_and_delays_us(self, rates: Vector) -> tuple[Vector, Vector]:
        """Return, for each row of rates, the wait for each wave and the delay on each lane."""
        waits_us = np.where(rates < self.sample_rates, 1 / (2 * rates), 0)
        return waits_us, self._loads.delays_us(np.minimum(rates, self.sample_rates))

    def _ages_us(self) -> dict[int, float]:
        (waits_us,), (delays_us,) = self._waits_and_delays_us(self.rates[None, :])
        delay_on_us, ages_us = dict(zip(self.wave_of, delays_us.tolist(), strict=True)), {}
        for (flow, _), pair in self.inputs.network.pair_index.items():
            if path := self.paths.get(pair):
                ages_us[pair] = math.fsum(
                    [
                        1 / (2 * self.inputs.samples_per_us[flow]),
                        *(waits_us[self.wave_of[lane]] for lane in _joined(path)),
                        *(delay_on_us[lane] for lane in path),
                    ]
                )
        return ages_us


def _joined(path: Sequence[PlannedLane]) -> list[PlannedLane]:
    """Return the lanes at which a pair's updates wait for a turn."""
    return [lane for at, lane in enumerate(path) if not at or lane.leader is not path[at - 1]]


def _greatest_load(work: Vector, rates: Vector) -> Vector:
    """Return, for each wave, the load of the fullest resource that it uses."""
    return np.asarray(((work > 0) * (work @ rates)[:, None]).max(axis=0, initial=0))


def best_plan(
    inputs: PaceInputs, weights: Sequence[float], present: RatePlan | None = None
) -> RatePlan:
    """Pack flows together or keep them apart, whichever the model finds fresher."""
    plans = [RatePlan(inputs, way, weights) for way in range(len(groupings(inputs)))]
    # A choice that was made for other routes, perhaps for none at all, is not worth keeping.
    kept = present.grouping if present and present.inputs.parents == inputs.parents else -1
    return min(plans, key=lambda p: p.cost * (_GAIN_TO_REGROUP if p.grouping == kept else 1))
