"""A progress bar for long fits."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from polars_econ.config import settings

DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.25
_WIDTH = 12


@contextmanager
def progress_bar(queries: Callable[[], int]) -> Iterator[None]:
    """Show the queries run and the time taken. How many queries a fit needs is not known ahead."""
    wanted = settings().progress
    if wanted is False or (wanted is None and not _someone_is_watching()):
        yield
        return
    finished = threading.Event()
    painter = threading.Thread(target=_paint, args=(queries, finished), daemon=True)
    painter.start()
    try:
        yield
    finally:
        finished.set()
        painter.join()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _paint(queries: Callable[[], int], finished: threading.Event) -> None:
    if finished.wait(DELAY_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(bar_format="Fitting {desc} query {n} [{elapsed}]", leave=False, file=sys.stderr) as bar:
        bar.start_t -= DELAY_SECONDS
        tick = 0
        while True:
            bar.n, tick = queries(), tick + 1
            bar.set_description_str("|" + "".join("#" if (i - tick) % _WIDTH < 3 else " " for i in range(_WIDTH)) + "|")
            if finished.wait(_REFRESH_SECONDS):
                return
