"""What the nodes are told must be in the checkpoint first, or a restart could undo it."""

from collections.abc import Callable, Sequence
from typing import Any

from freshslot.control._configuration import Configuration, Impose
from freshslot.control.tables._saved import SavedLayout, settings_of
from freshslot.control.tables._succession import Span
from freshslot.control.tables._timekeeper import Timekeeper
from freshslot_agent._internal import wire

Save = Callable[[], Callable[[], bool]]
"""Starts writing a checkpoint, and returns a test of whether that has ended."""

_PATIENCE_US, _POLL_US = 500_000, 2_000


class Saver:
    def __init__(self, save: Save) -> None:
        self.is_started = False
        self._save = save
        self._has_ended: Callable[[], bool] = lambda: True
        self._given_up_us = 0
        self._layouts: dict[int, SavedLayout] = {}
        self._settings: tuple[Configuration, str] | None = None

    def start(self, is_needed: bool, now_us: int) -> None:
        self._has_ended = self._save() if is_needed else lambda: True
        self.is_started, self._given_up_us = True, now_us + _PATIENCE_US

    def poll(self, now_us: int) -> int:
        """Returns when to ask again."""
        if self.is_started and (self._has_ended() or now_us >= self._given_up_us):
            self.is_started = False
        return now_us + _POLL_US if self.is_started else wire.NEVER

    def state(
        self,
        config: Configuration,
        impose: Impose,
        run: tuple[int, bytes, int],
        spans: Sequence[Span],
        keeper: Timekeeper,
    ) -> dict[str, Any]:
        """The fields of a `SavedRun`. `run` is its number, its key and its epoch."""
        if self._settings is None or self._settings[0] is not config:
            self._settings = config, settings_of(config, impose)
        known, self._layouts = self._layouts, {}
        for first_slot, layout, _ in spans:
            if layout.number not in self._layouts:
                saved = known.get(layout.number) or SavedLayout.of(first_slot, layout)
                self._layouts[layout.number] = saved
        return {
            "settings": self._settings[1],
            "slot_choice": config.scenario.slot_choice,
            "run": run[0],
            "key": run[1].hex(),
            "epoch_us": run[2],
            "layouts": [dict(each) for each in self._layouts.values()],
            "era": keeper.era,
            "offices": list(keeper.offices),
            "patience_us": keeper.patience_us,
            "lease_us": config.lease_us,
        }
