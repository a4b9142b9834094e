"""Find the keys of a sweep that changed no figure, and say why they may not have."""

from collections.abc import Iterator, Sequence

from freshslot.study.comparison import Comparison
from freshslot.study.vary import Point

_SIZES = "sizes matter only where they change the frames that an update takes, or what is packed"
_CAUSES = {
    "guard": "simulation takes every frame to fit in its slot, whatever the guard",
    "range": "the nodes stay within two thirds of each of these ranges",
    "speed": "the nodes stay within two thirds of the range, however they move",
    "lease": "no simulation loses its controller",
    "encrypt": "frames have the same size whether or not they are encrypted",
    "frame": _SIZES,
    "payload": _SIZES,
    "packing": "no sender had two updates that fit in one frame",
    "duty_cycle": "no node reached the limit, or the nodes state their own",
    "duty_window": "it matters only to a node that reaches a `duty_cycle`",
    "carrier_sense": "the interference rule already keeps linked nodes apart",
    "interference": "these rules allow the same transmissions here",
    "targets_from": "it sets only the targets that neither a flow nor the policy states",
    "trace": "a link with its own `changes` does not follow the trace",
    "burst": "it matters only on a link that is used and loses frames",
    "reliability": "no policy used those links",
    "overhear": "no frame is heard by a node that could pass it on sooner",
    "lag": "these policies choose the same whatever they hear",
}
_OTHER_CAUSE = "these policies take no account of it here, or the other key replaces it"


def keys_without_effect(
    points: Sequence[Point], comparisons: Sequence[Comparison]
) -> Iterator[str]:
    """Yield a warning for each such key, since equal rows would read as a finding."""
    for key in points[0].values:
        figures_by_rest: dict[object, list[object]] = {}
        for point, comparison in zip(points, comparisons, strict=True):
            rest = tuple(value for other, value in point.values.items() if other != key)
            figures = {(row.policy, row.pairs) for row in comparison.policies}
            figures_by_rest.setdefault(rest, []).append(figures)
        groups = figures_by_rest.values()
        if all(len(group) > 1 and group.count(group[0]) == len(group) for group in groups):
            cause = _CAUSES.get(key.rpartition(".")[2], _OTHER_CAUSE)
            yield f"every value of {key} gave the same figures; the likely cause is that {cause}"
