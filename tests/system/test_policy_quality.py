"""No cost in docs/results.md regresses, on all of its scenarios but with shorter runs."""

import pytest

from benchmarks import policy_quality as quality

pytestmark = pytest.mark.computing


@pytest.mark.parametrize(
    ("part", "slots", "goals"),
    [
        (quality.examples, 100_000, 12),
        (quality.costs, 20_000, 1),
        (quality.meshes, 20_000, 1),
        (quality.interference, 60_000, 2),
        (quality.broadcast, 40_000, 2),
        (quality.weighted, 20_000, 1),
        (quality.randomized, 80_000, 5),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_goals_are_met(part, slots, goals):
    bench = quality.Bench(slots)
    table = quality.markdown(part(bench))
    assert not bench.missed, table
    assert table.count("≤") == goals
