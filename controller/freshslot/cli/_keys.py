"""`freshslot keys`: make the keys that a scenario lacks, and leave the others as they are."""

import argparse
import contextlib
import fcntl
import json
import os
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from freshslot._files import whole_file
from freshslot.cli._options import add_json
from freshslot_agent._errors import InputError

if TYPE_CHECKING:
    from freshslot_agent.runtime._keys import Key

_DEFAULT_OPERATOR = "operator"


class Party(NamedTuple):
    role: str
    name: str


class Keyring(NamedTuple):
    controller: Path
    files: dict[Party, Path]
    """Everybody whom the controller admits. A file may have been moved to its owner."""
    created: list[Path]
    revoked: list[Party]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it again after adding nodes: existing keys are kept."
    parser.add_argument("scenario", metavar="FILE", help="the scenario whose nodes need keys")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder of keys")
    parser.add_argument(
        "--operator",
        action="append",
        default=[],
        metavar="NAME",
        help=f"make a key for `freshslot ctl`; may be repeated (default: one, {_DEFAULT_OPERATOR})",
    )
    parser.add_argument(
        "--revoke",
        action="append",
        default=[],
        metavar="NAME",
        help="withdraw and delete this node's or operator's key; "
        "a node that is still in the scenario gets a new one",
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from freshslot.scenario._load import load_scenario

    nodes = [node.name for node in load_scenario(args.scenario).nodes]
    ring = update_keys(Path(args.out), nodes, args.operator, args.revoke)
    print(_as_json(ring) if args.json else _as_text(ring, nodes, args.scenario))
    return 0


def update_keys(
    folder: Path, nodes: Sequence[str], operators: Sequence[str] = (), revoke: Sequence[str] = ()
) -> Keyring:
    from freshslot_agent.runtime._keys import KeyDirectory, key_text, load_key, new_key

    if not all(operators):
        raise InputError("--operator needs a name")
    layout = KeyDirectory(str(folder))
    controller_file = Path(layout.controller())

    def file_of(party: Party) -> Path:
        return Path((layout.node if party.role == "node" else layout.operator)(party.name))

    with _locked(folder):
        first_time = not os.path.lexists(controller_file)
        controller = (
            new_key("controller", "controller") if first_time else load_key(controller_file)
        )
        if controller.role != "controller":
            raise InputError(
                f"{controller_file}: a {controller.role}'s key; put the right one back"
            )
        revoked = _withdraw(controller, revoke)
        if first_time and not operators:
            operators = [_DEFAULT_OPERATOR]
        wanted = [Party("node", n) for n in nodes] + [Party("operator", n) for n in operators]
        admitted = set(controller.authorized.values())
        missing = [party for party in dict.fromkeys(wanted) if party not in admitted]
        for party in missing:
            if party not in revoked and os.path.lexists(file_of(party)):
                raise InputError(
                    f"{file_of(party)} exists, but {controller_file} does not list it for "
                    f"{party.role} {party.name!r}; put the matching controller key back, "
                    "move this file away, or choose a new folder"
                )
        if revoked:
            _write_private(controller_file, key_text(controller), replace=True)
            for party in revoked:
                file_of(party).unlink(missing_ok=True)
        created: list[Path] = []
        try:
            for party in missing:
                key = new_key(party.role, party.name, controller)
                controller.authorized[key.public] = party
                _write_private(file_of(party), key_text(key))
                created.append(file_of(party))
            if missing:
                _write_private(controller_file, key_text(controller), replace=not first_time)
        except BaseException:
            # The controller never learnt of these, and they would block the next attempt.
            for path in created:
                path.unlink()
            raise
    parties = [Party(*party) for party in controller.authorized.values()]
    files = {party: file_of(party) for party in parties}
    return Keyring(controller_file, files, [controller_file] * first_time + created, revoked)


def _withdraw(controller: "Key", names: Sequence[str]) -> list[Party]:
    known = {name for _, name in controller.authorized.values()}
    for name in names:
        if name not in known:
            raise InputError(f"--revoke: no node or operator called {name!r} has a key here")
    gone = [public for public, (_, name) in controller.authorized.items() if name in names]
    return [Party(*controller.authorized.pop(public)) for public in gone]


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two runs at once would each drop the other's additions from the controller's list."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(
            f"--out {folder}: {error.strerror}; give a folder that you can write to"
        ) from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _write_private(path: Path, text: str, replace: bool = False) -> None:
    """The file is never readable by others, nor half written, even for a moment."""
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with whole_file(path, replace=replace, mode=0o600) as file:
        file.write(text.encode("ascii"))


def _as_json(ring: Keyring) -> str:
    def files(role: str) -> dict[str, str]:
        return {party.name: str(path) for party, path in ring.files.items() if party.role == role}

    return json.dumps(
        {
            "controller": str(ring.controller),
            "nodes": files("node"),
            "operators": files("operator"),
            "created": [str(path) for path in ring.created],
            "revoked": [party.name for party in ring.revoked],
        }
    )


def _as_text(ring: Keyring, nodes: Sequence[str], scenario: str) -> str:
    from freshslot._text import printable, table

    created, in_scenario = set(ring.created), set(nodes)

    def state(party: Party, path: Path) -> str:
        if path in created:
            return "new"
        if party.role == "node" and party.name not in in_scenario:
            return "kept; not in this scenario (--revoke withdraws it)"
        return "kept" if path.exists() else "not here; if it is lost, --revoke makes a new one"

    everyone = {Party("controller", ""): ring.controller, **ring.files}
    rows = [
        [party.role, printable(party.name), printable(str(path)), state(party, path)]
        for party, path in everyone.items()
    ]
    lines = table(rows, "<<<<")
    lines += [f"Revoked the old key of {role} {printable(name)}." for role, name in ring.revoked]
    if ring.controller in created:
        start = ["freshslot", "run", scenario, "--key", str(ring.controller)]
        lines += [
            "",
            "Copy each file to its owner alone, and give it with --key:",
            f"  {printable(shlex.join(start))} --bind tcp://ADDRESS:5577",
            "  freshslot-agent --node NAME --key NAME.key --controller tcp://ADDRESS:5577",
        ]
    elif created or ring.revoked:
        lines += ["", "The controller's list has changed: restart it with the updated file."]
    return "\n".join(lines)
