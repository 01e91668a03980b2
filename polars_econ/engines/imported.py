"""pandas frames and Arrow tables as Polars frames, with what their types declare and Polars' do not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from polars_econ.errors import EconError, listing
from polars_econ.plan.tables import Source

#: pandas' names for the lengths of periods, and ours.
_PERIODS = {"Y": "y", "A": "y", "Q": "q", "M": "mo", "W": "w", "D": "d", "h": "h", "min": "m", "s": "s", "ms": "ms"}
# pyarrow's errors derive from these.
_UNREADABLE = (ValueError, TypeError, NotImplementedError, OverflowError, pl.exceptions.PolarsError)


@dataclass(eq=False)
class ImportedSource(Source):
    #: The levels, in order, of the categories that hold numbers or dates. Text categories are Enums.
    categories: Mapping[str, pl.Series] = field(default_factory=dict)
    #: The `every=` of each column of periods, which are held as their first days or moments.
    periods: Mapping[str, str] = field(default_factory=dict)


def declared_levels(source: Source, name: str) -> pl.Series | None:
    return source.categories.get(name) if isinstance(source, ImportedSource) else None


def declared_period(source: Source, name: str | None) -> str | None:
    return source.periods.get(name) if isinstance(source, ImportedSource) and name is not None else None


class _Column(NamedTuple):
    """A column in Polars, with the order of its levels or the length of its periods if its type declared them."""

    values: pl.Series
    levels: pl.Series | None = None
    every: str | None = None


def from_pandas(data: Any) -> Source:
    # A named index, such as (firm, year), is data.
    if levels := [name for name in data.index.names if name is not None and name not in data.columns]:
        data = data.reset_index(level=levels)
    return _source(map(str, data.columns), (_pandas_column(column) for _, column in data.items()))


def from_arrow(table: Any) -> Source:
    import pyarrow as pa

    table = pa.table(table)
    return _source(table.column_names, map(_arrow_column, table.columns))


def _source(names: Iterable[str], columns: Iterable[_Column]) -> Source:
    names = list(names)
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise EconError(f"More than one column is named {listing(repeated)}. Give each column one name.")
    named = dict(zip(names, columns, strict=True))
    frame = pl.DataFrame({name: column.values for name, column in named.items()})
    return ImportedSource(
        frame,
        frame.schema,
        kind="polars",
        engine="polars",
        categories={name: column.levels for name, column in named.items() if column.levels is not None},
        periods={name: column.every for name, column in named.items() if column.every},
    )


def _series(column: Any) -> pl.Series:
    return cast(pl.Series, pl.from_pandas(column))


def _type_name(column: Any) -> str:
    """The class of a pandas column's type, by name: pandas is no dependency."""
    return type(column.dtype).__name__


def _pandas_column(column: Any) -> _Column:
    kind = _type_name(column)
    if kind == "ArrowDtype":
        return _arrow_column(column.array.__arrow_array__())
    if kind == "SparseDtype":
        return _pandas_column(column.sparse.to_dense())
    if kind == "IntervalDtype":
        return _pandas_column(column.astype("category"))
    if kind == "CategoricalDtype":
        return _pandas_category(column)
    if kind == "PeriodDtype":
        return _pandas_periods(column)
    try:
        return _Column(_series(column))
    except _UNREADABLE:
        return _awkward_column(column)


def _pandas_category(column: Any) -> _Column:
    categories = column.cat.categories.to_series()
    codes = pl.Series(column.cat.codes.to_numpy()).replace(-1, None)
    if _type_name(categories) == "IntervalDtype":
        return _category(pl.Series([str(interval) for interval in categories], dtype=pl.String), codes)
    levels = _pandas_column(categories)
    return _category(levels.values, codes)._replace(every=levels.every)


def _category(levels: pl.Series, codes: pl.Series) -> _Column:
    """The order of the levels decides the base, as an Enum's does."""
    if levels.dtype == pl.String:
        return _Column(levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True))).gather(codes))
    return _Column(levels.gather(codes), None if levels.dtype == pl.Boolean else levels)


def _pandas_periods(column: Any) -> _Column:
    length = column.dt.freq
    unit = _PERIODS.get(length.rule_code.partition("-")[0].removesuffix("E"))
    starts = _series(column.dt.start_time)
    is_whole_days = unit in ("y", "q", "mo", "w", "d") or length.rule_code == "B"
    return _Column(starts.cast(pl.Date) if is_whole_days else starts, every=unit and f"{length.n}{unit}")


def _awkward_column(column: Any) -> _Column:
    """A column that Arrow or Polars has no type for. It must not stop a model that does not use it."""
    dtype = column.dtype
    if _type_name(column) == "DatetimeTZDtype":  # Polars knows no zone of a fixed offset, such as +05:30
        return _Column(_series(column.dt.tz_localize(None)))
    if dtype.kind == "c":
        values = column.to_numpy(complex)
        return _Column(pl.DataFrame({"real": values.real, "imag": values.imag}).to_struct())
    if dtype.kind in "iuf":  # another byte order, or long doubles
        return _Column(pl.Series(column.to_numpy().astype(f"{dtype.kind}8")))
    if _type_name(inferred := column.infer_objects()) in ("PeriodDtype", "IntervalDtype"):
        return _pandas_column(inferred)
    try:
        codes, distinct = column.factorize()
    except TypeError:  # lists and dictionaries
        codes, distinct = column.map(str, na_action="ignore").factorize()
    return _Column(_numbers_or_text(list(distinct)).gather(pl.Series(codes).replace(-1, None)))


def _numbers_or_text(values: list[Any]) -> pl.Series:
    if all(isinstance(value, int | np.integer) for value in values):
        with suppress(*_UNREADABLE):
            return pl.Series(values, dtype=pl.Int128)
    elif all(isinstance(value, int | float | np.number) for value in values):
        with suppress(*_UNREADABLE):
            return pl.Series([float(value) for value in values])
    return pl.Series([str(value) for value in values], dtype=pl.String)


def _arrow_column(column: Any) -> _Column:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return _arrow_extension(column)
    if pa.types.is_dictionary(kind) and kind.ordered:
        return _arrow_category(column)
    if pa.types.is_run_end_encoded(kind):
        return _arrow_column(pc.run_end_decode(column))
    if pa.types.is_decimal256(kind):
        try:
            return _arrow_column(column.cast(pa.decimal128(38, min(kind.scale, 38))))
        except pa.ArrowInvalid:
            return _arrow_column(column.cast(pa.float64() if kind.scale else pa.string()))
    try:
        return _Column(pl.DataFrame(pa.table({"column": column})).to_series())
    except _UNREADABLE:
        if pa.types.is_timestamp(kind):
            return _arrow_column(pc.local_timestamp(column))
        return _Column(pl.Series([None if value is None else str(value) for value in column.to_pylist()]))


def _arrow_extension(column: Any) -> _Column:
    import pyarrow as pa

    name = column.type.extension_name
    if name.startswith("pandas."):
        return _pandas_column(column.to_pandas())
    stored = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
    return _arrow_column(stored.cast(pa.bool_()) if name == "arrow.bool8" else stored)


def _arrow_category(column: Any) -> _Column:
    import pyarrow as pa

    whole = column.unify_dictionaries().combine_chunks()
    levels = _arrow_column(pa.chunked_array([whole.dictionary]))
    labels = levels.values.cast(pl.String) if levels.values.dtype == pl.Enum else levels.values
    return _category(labels, pl.Series(whole.indices))._replace(every=levels.every)
