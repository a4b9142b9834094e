"""The released commit, installed from the git history, and the working tree beside it.

The release's environment borrows this one's dependencies, so nothing is downloaded. It is kept
between runs, because Numba caches kernels by the path and the time of their source: a fixed place
compiles once, and shares no entry with the working tree.
"""

import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

COMMIT = "a7ae9fb"
CHECKOUT = Path(__file__).resolve().parents[2]
PACKAGES = ("freshslot", "freshslot_agent", "freshslot_sim")
_PROBE = Path(__file__).with_name("release_probe.py")


@dataclass(frozen=True)
class Version:
    """One freshslot, reached only as its users reach it."""

    name: str
    python: Path
    source: Path

    @property
    def freshslot(self):
        return self.command()

    @property
    def agent(self):
        return self.command(program="freshslot-agent")

    def command(self, *words, program="freshslot"):
        return [str(self.python.with_name(program)), *map(str, words)]

    def run(self, *words, program="freshslot", cwd=None):
        return output_of(*self.command(*words, program=program), cwd=cwd)

    def ask(self, question, *arguments, cwd=None):
        """Call a function of `release_probe` in this version's interpreter."""
        request = json.dumps(arguments, default=str)
        return json.loads(output_of(self.python, "-P", _PROBE, question, cwd=cwd, stdin=request))

    def document(self, name):
        return (self.source / "docs" / name).read_text(encoding="utf-8")

    def listings(self, language, documents="*.md"):
        """The fenced blocks of its manual."""
        names = sorted(path.name for path in (self.source / "docs").glob(documents))
        fence = re.compile(rf"^```{language}\n(.*?)^```", re.DOTALL | re.MULTILINE)
        return [block for name in names for block in fence.findall(self.document(name))]


def output_of(*command, cwd=None, stdin=""):
    done = subprocess.run(command, cwd=cwd, input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, f"{command} ended with {done.returncode}:\n{done.stderr}"
    return done.stdout


@cache
def working_tree():
    return _confined(Version("tree", Path(sys.executable), CHECKOUT), CHECKOUT)


@cache
def released():
    check_history(CHECKOUT)
    environment = hashlib.sha256(f"{sys.version} {_dependencies()}".encode()).hexdigest()[:12]
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    home = caches / "freshslot-tests" / f"{COMMIT}-{environment}"
    home.parent.mkdir(parents=True, exist_ok=True)
    with open(home.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (home / "installed").exists():
            _install(home)
    return _confined(Version("release", home / "venv/bin/python", home / "source"), home / "venv")


def check_history(repository):
    found = subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=repository, capture_output=True)
    if found.returncode:
        raise RuntimeError(
            f"{repository} lacks the released commit {COMMIT}, as a shallow clone does; "
            "run `git fetch --unshallow` there"
        )


def bare_environment(folder, *paths):
    """A new environment that sees these folders and the dependencies. Returns its interpreter."""
    output_of(sys.executable, "-m", "venv", "--without-pip", folder)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    # Python reads no .pth file in a folder added this way, so an editable install stays out.
    (site / "borrowed.pth").write_text("".join(f"{path}\n" for path in (*paths, _dependencies())))
    return folder / "bin/python"


def _dependencies():
    return Path(find_spec("numba").origin).parents[1]


def _install(home):
    shutil.rmtree(home, ignore_errors=True)
    (source := home / "source").mkdir(parents=True)
    output_of("git", "archive", "--output", home / "source.tar", COMMIT, cwd=CHECKOUT)
    output_of("tar", "--extract", "--file", home / "source.tar", cwd=source)
    python = bare_environment(home / "venv")
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed")
    output_of(python, "-m", "pip", "install", *offline, source)
    (home / "installed").touch()


def _confined(version, folder):
    """Comparing a version with itself would always pass."""
    for origin in version.ask("origins", *PACKAGES):
        if not Path(origin).resolve().is_relative_to(folder.resolve()):
            raise RuntimeError(
                f"the {version.name} imports {origin}, which is outside {folder}; "
                "unset PYTHONPATH, and use the environment that `make install` makes"
            )
    return version
