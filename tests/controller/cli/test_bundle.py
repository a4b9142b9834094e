import ast
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import _cffi_backend
import cryptography
import msgpack
import pytest
import zmq

from freshslot.cli.main import main
from freshslot_agent import __version__


@pytest.fixture
def bundle(tmp_path):
    assert main(["bundle", "--out", str(tmp_path / "agent.pyz")]) == 0
    return tmp_path / "agent.pyz"


def run_bare(bundle, *words):
    """Without site-packages: only what lies beside the bundle can be imported."""
    return subprocess.run(
        [sys.executable, "-S", bundle, *words],
        env={"PYTHONPATH": str(bundle.parent)},
        capture_output=True,
        text=True,
    )


def test_it_runs_with_only_its_three_libraries_and_says_so_without_them(bundle):
    assert os.access(bundle, os.X_OK)
    assert "apt install python3-zmq" in run_bare(bundle, "--version").stderr
    for module in (zmq, msgpack):
        package = Path(module.__file__).parent
        (bundle.parent / package.name).symlink_to(package)
    assert run_bare(bundle, "--version").stderr.endswith("apt install python3-cryptography\n")
    for path in (Path(cryptography.__file__).parent, Path(_cffi_backend.__file__)):
        (bundle.parent / path.name).symlink_to(path)
    assert __version__ in run_bare(bundle, "--version").stdout
    assert "unknown radio" in run_bare(bundle, "doctor", "--radio", "nonsense").stderr


def test_every_module_is_python_3_9_and_imports_nothing_that_a_node_lacks(bundle):
    imported = set()
    with zipfile.ZipFile(bundle) as archive:
        assert "freshslot_agent/radios/udp.py" in archive.namelist()
        for name in (name for name in archive.namelist() if name.endswith(".py")):
            for node in ast.walk(ast.parse(archive.read(name), name, feature_version=(3, 9))):
                if isinstance(node, ast.Import):
                    imported |= {alias.name.split(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    imported.add(node.module.split(".")[0])
    assert imported - sys.stdlib_module_names - {"paho", "pymavlink", "zenoh"} == {
        "cryptography",
        "freshslot_agent",
        "msgpack",
        "zmq",
    }


def test_another_file_is_replaced_only_on_request(bundle, capsys):
    content = bundle.read_bytes()
    assert main(["bundle", "--out", str(bundle)]) == 0
    assert "up to date" in capsys.readouterr().out
    bundle.write_text("mine")
    assert main(["bundle", "--out", str(bundle)]) == 2
    assert bundle.read_text() == "mine"
    assert main(["bundle", "--out", str(bundle), "--force"]) == 0
    assert bundle.read_bytes() == content
    assert os.listdir(bundle.parent) == [bundle.name]


@pytest.mark.parametrize("out", [".", "absent/agent.pyz"])
def test_a_bad_place_is_bad_input(tmp_path, out, capsys):
    assert main(["bundle", "--out", str(tmp_path / out), "--force"]) == 2
    assert "--out" in capsys.readouterr().err
