"""How Polars is asked to run a query."""

from __future__ import annotations

import os

import polars as pl

_CHUNK_ROWS = 32_000  # a third of Polars' own: a chunk's many products then stay in cache


def run_frames(frames: list[pl.LazyFrame], *, is_small: bool) -> list[pl.DataFrame]:
    """Collect frames that may share a scan. Small ones skip the streaming engine, which is slower to start."""
    if is_small:
        return [frame.collect(engine="in-memory", optimizations=pl.QueryOptFlags.none()) for frame in frames]
    is_unset = "POLARS_IDEAL_MORSEL_SIZE" not in os.environ
    try:
        if is_unset:
            pl.Config.set_streaming_chunk_size(_CHUNK_ROWS)
        return (
            pl.collect_all(frames, engine="streaming") if len(frames) > 1 else [frames[0].collect(engine="streaming")]
        )
    finally:
        if is_unset:
            pl.Config.set_streaming_chunk_size(None)
