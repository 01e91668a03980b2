"""Small arrays as frames and as look-ups, for the layers that do not import Polars."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_econ.expr.tree import Array, Expr, col
from polars_econ.plan.tables import Values

DataFrame: TypeAlias = pl.DataFrame


def frame_of(columns: Mapping[str, Array]) -> DataFrame:
    """NaN becomes null."""
    return pl.DataFrame([pl.Series(name, values, nan_to_null=True) for name, values in columns.items()])


def tabulated(at: Sequence[Expr], keys: Sequence[Array], values: Sequence[Array]) -> list[Expr]:
    """For each array of values, its entry at the place where the `keys` equal `at`; null where they nowhere do."""
    key_arrays = {f"table key {i}": array for i, array in enumerate(keys)}
    value_arrays = {f"table value {j}": array for j, array in enumerate(values)}
    frame = frame_of(key_arrays | value_arrays)
    table = Values(frame, exprs=tuple(map(col, frame.columns)), keys=tuple(map(col, key_arrays)))
    return [table.lookup(col(name), at) for name in value_arrays]


def in_key_order(batches: Iterable[tuple[DataFrame, Array]]) -> tuple[DataFrame, Array]:
    """Batches of keys and their rows of values, as one that is sorted by the keys."""
    frames, values = zip(*batches, strict=True)
    keys = pl.concat(frames)
    order = keys.select(pl.arg_sort_by(keys.columns)).to_series().to_numpy()
    return keys[order], np.vstack(values)[order]


def key_hashes(keys: DataFrame, seed: int) -> Array:
    """64 bits for each row that depend on its keys alone, whatever type an engine gives those."""
    text = pl.concat_str(pl.all().cast(pl.String), separator="\0")
    return keys.select(text.hash(seed)).to_series().to_numpy()
