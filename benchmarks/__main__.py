"""Run benchmark suites and print their tables as Markdown."""

from __future__ import annotations

import argparse
import os
import pkgutil
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks import suites
from benchmarks.harness import Bench


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(known)}; the default is speed")
    parser.add_argument(
        "--data", type=Path, default=Path(__file__).parent / "data", help="where generated data are kept"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every row count, for a quick trial")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs after the warm-up; 1 skips the warm-up")
    parser.add_argument("--only", default="", help="run only the cases whose name has this text")
    args = parser.parse_args()
    chosen = known if args.suites == ["all"] else args.suites or ["speed"]
    if unknown := set(chosen) - set(known):
        parser.error(f"no suite {', '.join(unknown)}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("polars", "duckdb", "numpy"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {libraries}\n")
    for name in chosen:
        for table in import_module(f"benchmarks.suites.{name}").run(
            Bench(args.data, args.scale, args.repeats, args.only)
        ):
            print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
