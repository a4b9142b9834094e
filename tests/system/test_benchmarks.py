"""The manual runs each benchmark as a plain script."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.computing

_FOLDER = Path(__file__).parents[1] / "benchmarks"
_NAMES = {file.stem for file in _FOLDER.glob("*.py")} - {"modem_delivery"}  # needs GNU Radio


@pytest.mark.parametrize("name", sorted(_NAMES))
def test_it_finds_all_that_it_imports(name):
    words = [sys.executable, "-E", "-c", f"import {name}"]
    done = subprocess.run(words, cwd=_FOLDER, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
