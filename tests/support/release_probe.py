"""Questions put to one version of freshslot, in its own interpreter, through its public surface.

The command line names a function. Its arguments arrive, and its answer leaves, as JSON.
`names` and `flags` answer with a surface, as `release_surface` describes it.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import re
import runpy
import sys
from unittest import mock


def origins(*packages):
    return [importlib.import_module(package).__file__ for package in packages]


def commands(*lines):
    """Run `freshslot` with each list of words, in one process so that kernels load once."""
    return [_run("freshslot", words) for words in lines]


def scenarios(*files):
    """Each as plain data, or the text of its refusal."""
    import freshslot

    def loaded(file):
        try:
            return freshslot.load_scenario(file).model_dump(mode="json")
        except freshslot.InputError as refusal:
            return str(refusal)

    return {file: loaded(file) for file in files}


def names(*packages):
    surface = {}
    for package in map(importlib.import_module, packages):
        for name in package.__all__:
            value, title = getattr(package, name), f"{package.__name__}.{name}"
            surface[title] = _signature(value)
            if inspect.isclass(value):
                surface |= _members(title, value, surface[title])
    return surface


def _members(title, kind, constructor):
    declared = [name for base in kind.__mro__ for name in inspect.get_annotations(base)]
    members = {
        f"{title}.{name}": _signature(getattr(kind, name, None))
        for name in {*dir(kind), *declared}
        if not name.startswith("_") or name in ("__enter__", "__iter__", "__len__", "__getitem__")
    }
    bases = [f"is a {base.__name__}" for base in kind.__mro__ if base.__module__ == "builtins"]
    abstract = [f"an override of {name}" for name in getattr(kind, "__abstractmethods__", ())]
    offers, demands = constructor["offers"] + bases, constructor["demands"] + abstract
    return members | {title: {"offers": offers, "demands": demands}}


def _signature(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):  # data, or a built-in
        return {"offers": [], "demands": []}
    offers, demands = ["a call"], []
    for place, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            offers.append(f"{each.kind.description} arguments")
            continue
        if each.kind != each.KEYWORD_ONLY:
            offers.append(f"{each.name} as argument {place}")
        if each.kind != each.POSITIONAL_ONLY:
            offers.append(f"{each.name} by keyword")
        if each.default is each.empty:
            demands.append(each.name)
        elif isinstance(each.default, str | int | float | tuple | None):
            offers.append(f"{each.name} = {each.default!r}")
    return {"offers": offers, "demands": demands}


def flags(*packages):
    """Of every command that `--help` leads to."""
    surface, waiting = {}, [[package] for package in packages]
    while waiting:
        package, *words = command = waiting.pop()
        parser = _parser_behind_help(package, words)
        offers, demands, places = [], [], 0
        below = re.findall(r"^  ([a-z-]+)  ", parser.epilog or "", re.MULTILINE)
        for action in parser._actions:
            if action.nargs == argparse.PARSER:
                below += action.choices
                continue
            places += not action.option_strings
            spellings = action.option_strings or [f"argument {places}"]
            for spelling in spellings:
                offers += [f"{spelling} with {count} values" for count in _counts(action.nargs)]
                offers += [f"{spelling} {choice}" for choice in action.choices or ()]
            if action.required:
                demands.append(spellings[-1])
        surface[" ".join(command)] = {"offers": offers, "demands": demands}
        waiting += [[*command, word] for word in below]
    return surface


def _counts(nargs):
    return {None: [1], "?": [0, 1], "*": [0, 1, 2], "+": [1, 2]}.get(nargs, [nargs])


def _parser_behind_help(package, words):
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        result = _run(package, [*words, "--help"])
    assert result["status"] == 0, result
    return print_help.call_args.args[0]


def _run(package, words):
    # Some commands write bytes.
    out, err, status = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO(), 0
    sys.argv = [package, *words]
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module(package, run_name="__main__")
        except SystemExit as ending:
            status = ending.code or 0
    return {"status": status, "out": out.buffer.getvalue().decode(), "err": err.getvalue()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.load(sys.stdin))))
