"""Measure speed and memory: python -m tests.benchmarks --help."""

import argparse
import os
import time

from tests.benchmarks.measuring import CPU_TIME, NoDataError
from tests.benchmarks.tables import LARGE, STANDARD
from tests.report import markdown, write_block

TABLES = STANDARD | LARGE
SETS = {"standard": STANDARD, "large": LARGE}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks", description="Measure speed and memory."
    )
    listed = "; ".join(f"{name}, for {', '.join(tables)}" for name, tables in SETS.items())
    parser.add_argument("names", nargs="*", default=["standard"], help=f"tables, or: {listed}")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    arguments = parser.parse_args()
    names = [table for name in arguments.names for table in SETS.get(name, [name])]
    if unknown := set(names) - set(TABLES):
        parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
    if arguments.cpu:
        os.environ[CPU_TIME] = "1"
    for name in names:
        start = time.perf_counter()
        try:
            rows = list(TABLES[name]())
        except NoDataError as error:
            print(f"\n{name}: skipped, as {error}", flush=True)
            continue
        print(f"\n{name} ({time.perf_counter() - start:.0f} s)\n\n{markdown(rows)}", flush=True)
        if arguments.write:
            results = [{k: x for k, x in one.items() if k != "target"} for one in rows]
            write_block("performance.md", name, markdown(results))


if __name__ == "__main__":
    main()
