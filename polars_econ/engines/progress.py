"""A progress bar for long fits."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from polars_econ.config import settings

DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.25
_WIDTH = 12
_BLOCK_WIDTH = 3


@contextmanager
def progress_bar(queries: Callable[[], int]) -> Iterator[None]:
    """Show the queries run and the time taken. How many queries a fit needs is not known ahead."""
    setting = settings().progress
    is_shown = _someone_is_watching() if setting is None else setting
    if not is_shown:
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
        for tick in count(1):
            bar.n = queries()
            bar.set_description_str(_moving_block(tick))
            if finished.wait(_REFRESH_SECONDS):
                return


def _moving_block(tick: int) -> str:
    cells = ("#" if (cell - tick) % _WIDTH < _BLOCK_WIDTH else " " for cell in range(_WIDTH))
    return f"|{''.join(cells)}|"
