"""Our expressions as Polars expressions, and matching keys between Polars frames."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import Source

_MAX_SPARSITY = 8  # whole-number keys index an array while it is at most this many times longer than the table
_FEW_KEYS = 500  # are matched in Python sooner than a query can be planned

OPERATORS: dict[str, Callable[..., pl.Expr]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "floordiv": operator.floordiv,
    "mod": operator.mod,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "log": pl.Expr.log,
    "log1p": pl.Expr.log1p,
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
    "sign": pl.Expr.sign,
    "floor": pl.Expr.floor,
    "erfc": pl.Expr.erfc,
    "sin": pl.Expr.sin,
    "cos": pl.Expr.cos,
    "least": pl.min_horizontal,
    "greatest": pl.max_horizontal,
    "is_null": pl.Expr.is_null,
    "is_nan": pl.Expr.is_nan,
    "is_finite": pl.Expr.is_finite,
    "coalesce": pl.Expr.fill_null,
    "where": lambda condition, then, otherwise: pl.when(condition).then(then).otherwise(otherwise),
    "bin": lambda x, edges: x.bin_intervals(edges, labels=False, right_closed=True).cast(pl.Int64),
    "float": lambda x: x.cast(pl.Float64),
    "int": lambda x: x.cast(pl.Int64, strict=False),
    "trim": lambda x: x.str.strip_chars(" "),
    "hash": lambda *keys: hash_of(*keys).cast(pl.Float64),
    "months": lambda x: x.dt.year().cast(pl.Int64) * 12 + x.dt.month(),
    "days": lambda x: x.dt.date().cast(pl.Int64),
    "microseconds": lambda x: x.dt.epoch("us"),
    "sum": pl.Expr.sum,
    "min": pl.Expr.min,
    "max": pl.Expr.max,
    "count": lambda: pl.len().cast(pl.Float64),
    "distinct": lambda x: x.approx_n_unique().cast(pl.Float64),
}


def hash_of(*keys: pl.Expr) -> pl.Expr:
    return reduce(operator.xor, (key.hash(seed) for seed, key in enumerate(keys)))


def apply(expr: Expr, args: list[pl.Expr]) -> pl.Expr:
    if expr.op == "lit":
        return pl.lit(expr.value, pl.Float64 if isinstance(expr.value, float | None) else None)
    if expr.op == "bin":
        return OPERATORS["bin"](*args, list(expr.value))
    return OPERATORS[expr.op](*args)


def select_source(source: Source, needed: Sequence[Expr], names: Sequence[str]) -> pl.LazyFrame:
    """The source's columns under our names. They are picked by position: Polars reads some names as patterns."""
    position = {name: i for i, name in enumerate(source.schema)}
    columns = []
    for expr, name in zip(needed, names, strict=True):
        if expr.op == "native":
            column, dtype = expr.value.expr, expr.value.dtype
        else:
            column, dtype = pl.nth(position[expr.value]), source.schema[expr.value]
        if expr.op != "raw" and isinstance(dtype, pl.Enum | pl.Categorical):
            column = column.cast(pl.String)
        columns.append(column.alias(name))
    # The first column keeps the height when nothing else is needed, or when a user's expression is a scalar.
    anchor = [] if any(expr.op != "native" for expr in needed) else [pl.nth(0).is_null().alias("_row")]
    return source.native.lazy().select(*columns, *anchor)


def comparable(key: pl.Expr, dtype: pl.DataType, target: pl.DataType) -> pl.Expr:
    """A key cast to the type of the table it is looked up in; null where it has no exact equal there."""
    if dtype == target:
        return key
    alike = (dtype.is_numeric() and target.is_numeric()) or (dtype.is_temporal() and target.is_temporal())
    if not alike and pl.Null not in (dtype, target):
        raise EconError(f"A key was {target} when the model was fitted, and is {dtype} here. Cast it to {target}.")
    cast = key.cast(target, strict=False)
    return pl.when(cast.cast(dtype, strict=False) == key).then(cast)


class Packing(NamedTuple):
    """Several whole-number keys as one number from 0, in their order. `ranges` are their extremes."""

    ranges: list[tuple[Any, Any]]

    @staticmethod
    def of(keys: pl.DataFrame) -> Packing | None:
        if keys.is_empty() or not all(key.dtype.is_integer() and not key.null_count() for key in keys):
            return None
        packing = Packing([(key.min(), key.max()) for key in keys])
        return packing if max(packing.size, *(max(-low, high) for low, high in packing.ranges)) < 2**62 else None

    @property
    def size(self) -> int:
        return math.prod(high - low + 1 for low, high in self.ranges)

    def pack(self, keys: Sequence[Any]) -> Any:
        """For expressions or series."""
        code = None
        for key, (low, high) in zip(keys, self.ranges, strict=True):
            offset = key.cast(pl.Int64, strict=False)
            offset = offset - low if low else offset
            code = offset if code is None else code * (high - low + 1) + offset
        return code


def dense_position(keys: pl.DataFrame, at: Sequence[pl.Expr]) -> pl.Expr | None:
    """The row of `keys` that equals `at`, by array indexing; None unless the keys are compact whole numbers."""
    packing = Packing.of(keys)
    if packing is None or packing.size > _MAX_SPARSITY * keys.height + 2**16:
        return None
    inside = pl.all_horizontal(key.is_between(low, high) for key, (low, high) in zip(at, packing.ranges, strict=True))
    codes, code = packing.pack(keys.get_columns()), pl.when(inside).then(packing.pack(at))
    if packing.size == keys.height and codes.is_sorted():
        return code.cast(pl.UInt32, wrap_numerical=True)
    rows = pl.Series(np.arange(keys.height, dtype=np.uint32))
    return pl.lit(pl.Series(dtype=pl.UInt32).clear(packing.size).scatter(codes, rows)).gather(code)


def positions(keys: pl.DataFrame, probe: pl.DataFrame) -> pl.Series:
    """For each row of `probe`, the number of the equal row of `keys`, or null."""
    is_plain = keys.width == 1 and all(dtype.is_integer() for dtype in keys.dtypes + probe.dtypes)
    if is_plain and max(keys.height, probe.height) <= _FEW_KEYS:
        place = {key: i for i, key in enumerate(keys.to_series().to_list()) if key is not None}
        return pl.Series(list(map(place.get, probe.to_series().to_list())), dtype=pl.UInt32)
    at = [comparable(pl.nth(i), probe.dtypes[i], dtype) for i, dtype in enumerate(keys.dtypes)]
    position = dense_position(keys, at)
    if position is not None:
        return probe.select(position).to_series()
    left = probe.select(key.alias(name) for key, name in zip(at, keys.columns, strict=True))
    return left.join(keys.with_row_index("_position"), on=keys.columns, how="left", maintain_order="left")["_position"]
