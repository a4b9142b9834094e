"""Questions put to one version of freshslot, in its own interpreter, through its public surface.

The command line names a function. Its arguments arrive, and its answer leaves, as JSON.
"""

import contextlib
import importlib
import io
import json
import runpy
import sys


def origins(*packages):
    return [importlib.import_module(package).__file__ for package in packages]


def commands(*lines):
    """Run `freshslot` with each list of words, in one process so that kernels load once."""
    return [_run("freshslot", words) for words in lines]


def _run(package, words):
    out, err, status = io.StringIO(), io.StringIO(), 0
    sys.argv = [package, *words]
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module(package, run_name="__main__")
        except SystemExit as ending:
            status = ending.code or 0
    return {"status": status, "out": out.getvalue(), "err": err.getvalue()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.load(sys.stdin))))
