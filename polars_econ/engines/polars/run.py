"""How Polars is asked to run a query."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

_CHUNK_ROWS = 32_000  # a third of Polars' own: a chunk's many products then stay in cache


@contextmanager
def small_chunks() -> Iterator[None]:
    """Stream in smaller chunks, unless the user has set their size."""
    if "POLARS_IDEAL_MORSEL_SIZE" in os.environ:
        yield
        return
    try:
        pl.Config.set_streaming_chunk_size(_CHUNK_ROWS)
        yield
    finally:
        pl.Config.set_streaming_chunk_size(None)


def run_frames(frames: list[pl.LazyFrame], *, is_small: bool) -> list[pl.DataFrame]:
    """Collect frames that may share a scan. Small ones skip the streaming engine, which is slower to start."""
    if is_small:
        return [frame.collect(engine="in-memory", optimizations=pl.QueryOptFlags.none()) for frame in frames]
    return pl.collect_all(frames, engine="streaming") if len(frames) > 1 else [frames[0].collect(engine="streaming")]


def run_in_batches(frame: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """The rows in order. At least one batch comes, for its schema."""
    is_empty = True
    for batch in frame.collect_batches(chunk_size=max(rows, 1), engine="streaming"):
        is_empty = False
        yield batch
    if is_empty:
        yield pl.DataFrame(schema=frame.collect_schema())
