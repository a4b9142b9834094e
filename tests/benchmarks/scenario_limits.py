"""How long large scenarios take to check, and how fast files past the limits are refused.

    python tests/benchmarks/scenario_limits.py

Each case is one whole `freshslot` process. A refusal must take under 2 s and 500 MB. Time is
processor time, so that other work on the machine matters less.
"""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

K7 = "{}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n"


def mesh(nodes, neighbours, flows):
    yield "links:\n"
    for a in range(nodes):
        for b in range(a + 1, min(a + 1 + neighbours, nodes)):
            yield f"  - {{between: [n{a}, n{b}], reliability: 0.9}}\n"
    yield "flows:\n"
    yield from (f"  - {{source: n{n}, to: n0}}\n" for n in range(1, flows + 1))


def alias_bomb():
    yield "x-0: &a0 [x, x, x, x, x, x, x, x, x]\n"
    yield from (f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 20))


def repeat(text, count, head="", tail=""):
    yield head
    yield from (text * 1000 for _ in range(count // 1000))
    yield tail


def rows(count, head, row, tail=""):
    yield head
    yield from map(row, range(count))
    yield tail


def entities():
    yield '<!DOCTYPE graphml [<!ENTITY e0 "xxxxxxxx">'
    yield from (f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))
    yield "]><graphml>&e11;</graphml>"


def chain(n):
    return f"n{n},n{n + 1},0.9\n"


CASES = [
    ("1,000 nodes, 10,000 links, 200 flows", "check", 0, mesh(1000, 5, 200)),
    ("2,000 nodes, 20,000 links, 1,999 flows", "check", 0, mesh(2000, 5, 1999)),
    ("2,000 nodes from CSV", "import", 0, rows(1999, "from,to,pdr\n", chain)),
    ("scenario: size", "check", 2, repeat("# padding\n", 5_000_000)),
    ("scenario: gzip bomb", "check.gz", 2, repeat(" " * 1000, 600_000)),
    ("scenario: nesting", "check", 2, repeat("[", 4_000_000)),
    ("scenario: aliases", "check", 2, alias_bomb()),
    ("scenario: values", "check", 2, repeat("a,", 4_000_000, "links: [", "]")),
    ("scenario: nodes", "check", 2, mesh(4200, 5, 1)),
    ("scenario: links", "check", 2, mesh(4000, 14, 1)),
    ("scenario: flows", "check", 2, rows(5000, "".join(mesh(4000, 6, 1)), lambda _: "  - {}\n")),
    (
        "scenario: pairs",
        "check",
        2,
        rows(2000, "".join(mesh(2000, 5, 1)), lambda n: f"  - {{source: n{n}, to: all}}\n"),
    ),
    ("import: gzip bomb", "import.gz", 2, repeat("0" * 1000, 600_000)),
    ("k7: rows", "import", 2, repeat("2024-01-01,1,2,11,,1,\n", 2_000_000, K7)),
    ("k7: nodes", "import", 2, rows(990_000, K7, lambda n: f"2024-01-01,{n // 240},0,11,,1,\n")),
    ("CSV: links", "import", 2, rows(700_000, "from,to,pdr\n", chain)),
    ("CSV: nodes", "import", 2, rows(49_000, "from,to,pdr\n", chain)),
    ("CSV: columns", "import", 2, repeat("a,", 7_000_000, "from,to\n")),
    ("JSON: nesting", "import", 2, repeat("[", 900_000)),
    ("JSON: values", "import", 2, repeat("{},", 5_000_000, '{"links": [', "{}]}")),
    ("JSON: links", "import", 2, repeat("{},", 490_000, '{"links": [', "{}]}")),
    ("matrix: links", "import", 2, rows(999, "", lambda n: f"{'1,' * n}0{',1' * (998 - n)}\n")),
    ("edge list: links", "import", 2, rows(300_000, "", lambda n: f"{n} {n + 1} {{}}\n")),
    ("GML: values", "import", 2, repeat("a 1 ", 3_000_000, "graph [")),
    ("OLSR: links", "import", 2, repeat("a\tb\n", 900_000, "Dest. IP\tLast hop IP\n")),
    ("batadv-vis: links", "import", 2, repeat('{"router":1,"neighbor":2}\n', 330_000)),
    ("GraphML: entities", "import", 2, entities()),
    ("GraphML: nesting", "import", 2, repeat("<a>", 900_000, "<graphml>")),
    (
        "GraphML: nodes",
        "import",
        2,
        rows(
            49_000,
            "<graphml><graph>",
            lambda n: f'<edge source="{n}" target="{n + 1}"/>',
            "</graph></graphml>",
        ),
    ),
]


def measure(command, path):
    with subprocess.Popen(
        [sys.executable, "-m", "freshslot", command, path],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        message = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, message


def main():
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case")
        for title, kind, expected, pieces in CASES:
            command, _, packed = kind.partition(".")
            with gzip.open(path, "wt", compresslevel=1) if packed else path.open("w") as file:
                file.writelines(pieces)
            status, seconds, megabytes, message = measure(command, path)
            good = status == expected and (expected == 0 or (seconds < 2 and megabytes < 500))
            failures += not good
            reason = message.strip().rpartition("case")[2][:70] if status else ""
            verdict = "ok  " if good else "FAIL"
            print(f"{verdict} {title:40} {seconds:5.2f} s {megabytes:4.0f} MB {reason}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
