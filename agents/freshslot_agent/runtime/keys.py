"""Read and write CURVE key files. Each party has one, which holds all that it needs.

No message or repr here quotes a secret, nor a field that might be one in a damaged file.
"""

from __future__ import annotations

import json
import os
import shlex
import stat
import struct
from typing import Any, NamedTuple

import zmq
from zmq.utils import z85

from freshslot_agent.errors import InputError
from freshslot_agent.runtime.filenames import file_stem

_FORMAT = "freshslot-key"
_VERSION = 1
_ROLES = ("controller", "node", "operator")
_MAX_FILE_BYTES = 8 * 2**20


class Key:
    """One party's CURVE keys, each as 40 bytes of Z85.

    Only the controller's key has entries in `authorized`.
    """

    # As a dataclass, this would be the only reason for most agents to load that module.
    def __init__(
        self, role: str, name: str, public: bytes, secret: bytes, controller_public: bytes
    ) -> None:
        self.role, self.name = role, name
        self.public, self.secret, self.controller_public = public, secret, controller_public
        self.authorized: dict[bytes, tuple[str, str]] = {}

    def __repr__(self) -> str:
        return f"Key(role={self.role!r}, name={self.name!r})"


class KeyDirectory(NamedTuple):
    """The layout of a folder of keys. Subfolders keep a node called `controller` apart."""

    root: str

    def controller(self) -> str:
        return os.path.join(self.root, "controller.key")

    def node(self, name: str) -> str:
        return os.path.join(self.root, "nodes", f"{file_stem(name)}.key")

    def operator(self, name: str) -> str:
        return os.path.join(self.root, "operators", f"{file_stem(name)}.key")


def new_key(role: str, name: str, controller: Key | None = None) -> Key:
    public, secret = zmq.curve_keypair()
    return Key(role, name, public, secret, controller.public if controller else public)


def key_text(key: Key) -> str:
    fields: dict[str, Any] = {
        "format": _FORMAT,
        "version": _VERSION,
        "role": key.role,
        "name": key.name,
        "public": key.public.decode(),
        "secret": key.secret.decode(),
        "controller_public": key.controller_public.decode(),
    }
    if key.role == "controller":
        fields["authorized"] = [
            {"role": role, "name": name, "public": public.decode()}
            for public, (role, name) in key.authorized.items()
        ]
    return json.dumps(fields, indent=1) + "\n"


def load_key(path: str | os.PathLike[str]) -> Key:
    path = os.fspath(path)
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except PermissionError:
        raise InputError(
            f"{path}: this user may not read the key; give the file to this user with chown"
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the key: {error.strerror}; "
            "`freshslot keys SCENARIO --out DIR` makes keys"
        ) from None
    try:
        _require_private_file(path, os.fstat(descriptor).st_mode)
        with open(descriptor, "rb", closefd=False) as file:
            content = file.read(_MAX_FILE_BYTES)
    finally:
        os.close(descriptor)
    return parse_key(content, path)


def parse_key(content: bytes, path: str) -> Key:
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise InputError(f"{path}: not a freshslot key; give a file made by `freshslot keys`")
    version = fields.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise InputError(
            f"{path}: key format {version} is newer than this program's {_VERSION}; "
            "upgrade freshslot on this machine"
        )
    try:
        return _key_from(fields)
    except _Damaged as damaged:
        raise InputError(
            f"{path}: the key's `{damaged}` is missing or damaged; copy the file again"
        ) from None


class _Damaged(Exception):
    """A field of a key is damaged. The message is the field's name, and never its value."""


def _key_from(fields: dict[str, Any]) -> Key:
    if fields.get("version") != _VERSION:
        raise _Damaged("version")
    role, name = _party(fields, _ROLES)
    key = Key(
        role,
        name,
        _z85(fields, "public"),
        _z85(fields, "secret"),
        _z85(fields, "controller_public"),
    )
    # A mismatched pair would otherwise show only as a handshake that never ends.
    if zmq.curve_public(key.secret) != key.public:
        raise _Damaged("secret")
    if role == "controller":
        if key.controller_public != key.public:
            raise _Damaged("controller_public")
        entries = fields.get("authorized")
        if not isinstance(entries, list) or not all(isinstance(e, dict) for e in entries):
            raise _Damaged("authorized")
        key.authorized = {_z85(entry, "public"): _party(entry, _ROLES[1:]) for entry in entries}
        if len(key.authorized) != len(entries):
            raise _Damaged("authorized")
    return key


def _party(fields: dict[str, Any], roles: tuple[str, ...]) -> tuple[str, str]:
    if fields.get("role") not in roles:
        raise _Damaged("role")
    if not isinstance(fields.get("name"), str) or not fields["name"]:
        raise _Damaged("name")
    return fields["role"], fields["name"]


def _z85(fields: dict[str, Any], name: str) -> bytes:
    text = fields.get(name)
    if not isinstance(text, str) or len(text) != 40:
        raise _Damaged(name)
    try:
        z85.decode(text)
    except (ValueError, KeyError, struct.error):
        raise _Damaged(name) from None
    return text.encode()


def is_credential(path: str) -> bool:
    """Return whether the file is a copy that systemd made for this service."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    return bool(folder and os.path.dirname(os.path.realpath(path)) == os.path.realpath(folder))


def _require_private_file(path: str, mode: int) -> None:
    if not stat.S_ISREG(mode):
        raise InputError(f"{path}: not a file; give one of the .key files of `freshslot keys`")
    forbidden = 0o077
    # systemd grants a credential by ACL, whose mask shows as group read in the mode.
    if is_credential(path):
        forbidden = 0o037
    if mode & forbidden:
        raise InputError(
            f"{path}: other users have access to this key (mode {stat.S_IMODE(mode):04o}); "
            f"run: chmod 600 {shlex.quote(path)}"
        )
