"""Run the benchmarks, each in a process of its own, and print one table.

python examples/benchmarks/run.py [--quick] [name ...]
"""

import argparse
import importlib
import json
import os
import subprocess
import sys

from harness import Row, show

# Those that compare with a single-threaded peer are pinned to one core.
ONE_CORE = ("against_c", "against_solvers", "fits", "communities")
NAMES = (*ONE_CORE, "scaling", "bifurcations", "orbits", "reading")


def pin():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def in_child(name, quick):
    command = [sys.executable, __file__, "--child", name, *["--quick"] * quick]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    pinned = pin if name in ONE_CORE and os.name == "posix" else None
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=environment, preexec_fn=pinned
    )
    return [Row(*row) for row in json.loads(done.stdout.splitlines()[-1])]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        rows = importlib.import_module(arguments.child).run(arguments.quick)
        print(json.dumps(rows, default=bool))
        return
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    rows = []
    for name in arguments.names or NAMES:
        print(f"Running {name}", file=sys.stderr)
        rows += in_child(name, arguments.quick)
    show(rows)


if __name__ == "__main__":
    main()
