"""Time a job in fresh processes.

A job is a module-level function. It does its imports, and returns the call to be timed, which returns JSON.
"""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Job = Callable[..., Callable[[], Any]]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float
    result: Any

    def __str__(self) -> str:
        size = f"{self.megabytes / 1000:.2f} GB" if self.megabytes >= 1000 else f"{self.megabytes:.0f} MB"
        return f"{self.seconds:.3g} s, {size}"


@dataclass(frozen=True)
class Bench:
    data: Path
    scale: float = 1.0
    repeats: int = 3
    only: str = ""

    def rows(self, count: float) -> int:
        return max(int(count * self.scale) // 10 * 10, 1000)

    def wants(self, case: str) -> bool:
        return self.only in case

    def measure(self, job: Job, *args: Any, repeats: int | None = None, python: str = sys.executable) -> Measurement:
        """The median time and whole-process peak memory, after a warm-up run unless there is only one."""
        return self.compare([(job, *args)], repeats, python)[0]

    def compare(self, calls: Sequence[Sequence[Any]], repeats: int | None = None,
                python: str = sys.executable) -> list[Measurement]:  # fmt: skip
        """`measure` for each job with its arguments. They take turns, so that the machine's drift hits all alike."""
        repeats = min(self.repeats, repeats or self.repeats)
        commands = [
            [python, "-m", "benchmarks.worker", job.__module__, job.__name__, json.dumps(args, default=str)]
            for job, *args in calls
        ]
        rounds = [list(map(_run, commands)) for _ in range(repeats + (repeats > 1))][-repeats:]
        found = []
        for (job, *args), runs in zip(calls, zip(*rounds, strict=True), strict=True):
            medians = (statistics.median(run[key] for run in runs) for key in ("seconds", "megabytes"))
            found.append(Measurement(*medians, runs[0]["result"]))
            print(f"  {job.__name__}{tuple(args)}: {found[-1]}", file=sys.stderr, flush=True)
        return found


def _run(command: list[str]) -> dict[str, Any]:
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent.parent)
    if done.returncode:
        raise RuntimeError(f"{command[3:]} failed with status {done.returncode}:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def require_agreement(ours: Any, peer: Any, tolerance: float = 1e-6) -> float:
    """The largest relative difference between two results. Raises past the tolerance."""
    difference = float(np.max(np.abs(np.asarray(ours) / np.asarray(peer) - 1)))
    if not difference <= tolerance:
        raise AssertionError(f"results differ by {difference:.2g}:\n{ours}\n{peer}")
    return difference


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "\n".join(
        "| " + " | ".join(str(c).replace("|", "\\|") for c in line) + " |" for line in lines
    )
