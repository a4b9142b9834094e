"""The runs of a comparison or a sweep, and which of them an earlier one has already made."""

import logging
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from freshslot.policies.plugin_loading import ReadyMade, plugin_class, unused_copy
from freshslot.policies.registry import is_plugin
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.draws import reseed
from freshslot.study.emulated import Emulator
from freshslot.study.files_read import OUTSIDE, WRITTEN, noting_files
from freshslot.study.fingerprint import (
    Fingerprint,
    UnknownCodeError,
    digest,
    file_digest,
    own_code,
)
from freshslot.study.jobs import Progress, run_jobs, stop_if_cancelled
from freshslot.study.kept_runs import KeptRun, KeptRuns
from freshslot.study.simulate import SimulationResult, simulate
from freshslot.text import printable

log = logging.getLogger("freshslot.study")

_Finished = tuple[SimulationResult, dict[str, str]]
"""A finished run has its result, and the digest of each file that a plug-in opened."""


class Setup(NamedTuple):
    """This is one network, with the lag and the length of the runs on it."""

    scenario: Scenario
    lag: int | None
    slots: int | None


@dataclass(frozen=True)
class Run:
    scenario: Scenario
    choice: PolicyChoice
    slots: int | None
    seed: int
    lag: int | None
    emulator: Emulator | None = None
    """Without one the run is simulated. With one, `slots` is None, and so may `lag` be."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A class of a script or a notebook goes along, since no Dask worker could import it."""
        is_local = self.choice.name.startswith("__main__:")
        return _unpickle_run, (vars(self), plugin_class(self.choice) if is_local else None)

    def __call__(self) -> _Finished:
        parts: dict[int, Any] = {}
        choice = unused_copy(self.choice, parts)
        reseed(parts.values(), self.seed)
        with ExitStack() as stack:
            files = stack.enter_context(noting_files(choice.name)) if is_plugin(choice) else {}
            result = self._make(choice)
        return result, dict(files)

    def _make(self, choice: PolicyChoice) -> SimulationResult:
        if self.emulator:
            return self.emulator.run(self.scenario, choice, self.seed, self.lag)
        return simulate(
            self.scenario, choice, self.slots, self.seed, self.lag or 0, progress=stop_if_cancelled
        )


def _unpickle_run(fields: dict[str, Any], kind: type | None) -> Run:
    if kind is not None:
        setattr(sys.modules["__main__"], kind.__name__, kind)
    return Run(**fields)


@dataclass(frozen=True)
class Workers:
    count: int | None = None
    dask: str | None = None
    progress: Progress | None = None


class _Code(NamedTuple):
    """This identifies the code and the files that a policy's runs are made with."""

    digest: str
    named_files: dict[str, str]


def run_all(
    runs: Sequence[Run], workers: Workers, kept_runs: KeptRuns | None = None
) -> list[SimulationResult]:
    """Equal runs are made once. A kept one is reused only if its code and files are the same."""
    scenarios = {id(run.scenario): run.scenario for run in runs}
    digests = {at: digest((each.model_dump(), each.slot_choice)) for at, each in scenarios.items()}
    emulators = {each: each and each.settings() for each in {run.emulator for run in runs}}
    settings = [
        digest((digests[id(run.scenario)], run.slots, run.seed, run.lag, emulators[run.emulator]))
        for run in runs
    ]
    places = [(setting, run.choice) for setting, run in zip(settings, runs, strict=True)]
    codes = _known_codes([run.choice for run in runs]) if kept_runs else {}
    keys = {
        place: digest((place[0], codes[place[1]].digest)) for place in places if place[1] in codes
    }
    results = {}
    if kept_runs:
        # The name leaves out the code, so that an edit leaves no file behind in the cache.
        name = digest(sorted((setting, choice.name) for setting, choice in places))
        named_files = {key: codes[choice].named_files for (_, choice), key in keys.items()}
        found = _still_valid(kept_runs.open(name, set(keys.values())), named_files)
        results = {place: found[key] for place, key in keys.items() if key in found}
        if results:
            log.warning("going on from %d finished runs in %s", len(results), kept_runs.path)
    due = {place: run for place, run in zip(places, runs, strict=True) if place not in results}
    due_places, reused, kept = list(due), len(results), set(results)

    def finished(index: int, outcome: _Finished) -> None:
        place = due_places[index]
        results[place], files = outcome
        choice = place[1]
        if OUTSIDE in files and choice in codes:
            del codes[choice]
            _say_not_kept(choice, "it uses another program or the network")
        if kept_runs and choice in codes:
            kept_runs.add(KeptRun(keys[place], results[place], codes[choice].named_files | files))
            kept.add(place)

    def progress(done: int, total: int) -> None:
        if workers.progress:
            workers.progress(reused + done, reused + total)

    try:
        run_jobs(
            list(due.values()),
            workers=workers.count,
            dask=workers.dask,
            progress=progress,
            in_python=any(run.emulator or is_plugin(run.choice) for run in due.values()),
            on_result=finished,
        )
    finally:
        if kept_runs:
            kept_runs.close(len(kept), len(results), reused + len(due))
    return [results[place] for place in places]


def _known_codes(choices: Sequence[PolicyChoice]) -> dict[PolicyChoice, _Code]:
    """Leave out each policy whose code could change without that being seen."""
    try:
        own = own_code()
    except UnknownCodeError as error:
        log.warning("no run is kept or reused, since %s; start Python again", error)
        return {}
    codes = {}
    for choice in dict.fromkeys(choices):
        parts: list[object] = [own, choice.name, choice.parameters]
        named_files = {}
        if is_plugin(choice):
            instance = choice.instance.policy if isinstance(choice, ReadyMade) else None
            try:
                found = Fingerprint(plugin_class(choice), choice.parameters, instance)
            except UnknownCodeError as error:
                _say_not_kept(choice, str(error))
                continue
            parts.append(found.digest)
            named_files = {path: file_digest(path) for path in found.named_files}
        codes[choice] = _Code(digest(parts), named_files)
    return codes


def _say_not_kept(choice: PolicyChoice, cause: str) -> None:
    log.warning("%s", printable(f"the runs of {choice.name} are not kept for reuse, since {cause}"))


def _still_valid(
    found: Sequence[KeptRun], named_files: dict[str, dict[str, str]]
) -> dict[str, SimulationResult]:
    """Return by key the runs whose files are all as they were."""
    digest_now = cache(file_digest)
    return {
        run.key: run.result
        for run in found
        if named_files[run.key].keys() <= run.files.keys()
        and all(then == WRITTEN or then == digest_now(path) for path, then in run.files.items())
    }
