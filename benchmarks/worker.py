"""Run one job in this process, and print its time, its peak memory and its result."""

from __future__ import annotations

import json
import resource
import sys
import time
from importlib import import_module
from pathlib import Path


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux ru_maxrss starts from the parent's peak.
    return (
        next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) * 1024 / 1e6
    )


if __name__ == "__main__":
    module, name, arguments = sys.argv[1:]
    timed = getattr(import_module(module), name)(*json.loads(arguments))
    start = time.perf_counter()
    result = timed()
    print(json.dumps({"seconds": time.perf_counter() - start, "megabytes": peak_megabytes(), "result": result}))
