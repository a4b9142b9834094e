"""The agent as one file that Python runs as it is."""

import io
import py_compile
import tempfile
import zipfile
from pathlib import Path

import freshslot_agent
from freshslot.outputs import check_output, output_file

_SHEBANG = b"#!/usr/bin/env python3\n"
_FIXED_TIME = (2020, 1, 1, 0, 0, 0)
_MAIN = """\
import sys

if sys.version_info < (3, 9):
    sys.exit("freshslot-agent: needs Python 3.9 or newer; this is " + sys.version.split()[0])

from importlib.util import find_spec

missing = [name for name in ("zmq", "msgpack", "cryptography") if find_spec(name) is None]
if missing:
    sys.exit(
        "freshslot-agent: %s has no %s; run: sudo apt install %s"
        % (sys.executable, " or ".join(missing), " ".join("python3-" + name for name in missing))
    )

from freshslot_agent.cli.main import main

sys.exit(main())
"""


def build_bundle() -> bytes:
    """Zip the sources with their bytecode. Equal sources give equal bytes.

    A Python of another version ignores the bytecode, and takes time and memory to compile.
    """
    package = Path(freshslot_agent.__file__).parent
    members = {"__main__.py": _MAIN.encode()}
    for source in sorted(package.rglob("*.py")):
        name = source.relative_to(package.parent).as_posix()
        members[name], members[f"{name}c"] = source.read_bytes(), _bytecode(source, name)
    output = io.BytesIO()
    output.write(_SHEBANG)
    with zipfile.ZipFile(output, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name, _FIXED_TIME)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return output.getvalue()


def _bytecode(source: Path, name: str) -> bytes:
    undated = py_compile.PycInvalidationMode.UNCHECKED_HASH
    with tempfile.TemporaryDirectory() as folder:
        compiled = Path(folder, "module.pyc")
        py_compile.compile(
            str(source), str(compiled), name, doraise=True, optimize=0, invalidation_mode=undated
        )
        return compiled.read_bytes()


def write_bundle(path: Path, content: bytes, force: bool) -> bool:
    """Write the bundle and return True, unless the file holds it already."""
    if path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content:
        return False
    check_output(path, force=force, flag="--out")
    with output_file(path, force=force, mode=0o777) as file:
        file.write(content)
    return True
