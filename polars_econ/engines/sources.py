"""Recognise the user's data and describe its columns with Polars types."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import polars as pl

from polars_econ.engines.csv_errors import LINE_ENDS, explained
from polars_econ.engines.failures import clear_errors, library_of
from polars_econ.engines.imported import from_arrow, from_pandas
from polars_econ.errors import DataError, EconError, choice
from polars_econ.plan.tables import Source


def open_source(data: Any, engine: str | None = None) -> Source:
    """The user's data as the root of a plan, which runs in `engine` or else where the data are."""
    if not isinstance(data, Source):
        data = adopt(data)
    source = data if isinstance(data, Source) else _described(data)
    if engine is None:
        return source
    engines = ["polars", "duckdb", "spark"] if source.kind == "spark" else ["polars", "duckdb"]
    engine = choice("engine", engine, engines)
    if source.kind not in ("polars", engine):
        raise EconError(f"engine={engine!r} is for Polars frames. This source runs in {source.kind}: leave engine out.")
    return replace(source, engine=engine)


def adopt(data: Any) -> Any:
    """The data as one of the three kinds of source; Arrow tables and pandas frames are copied to Polars once, here."""
    library = library_of(data)
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data
    if library == "duckdb" and hasattr(data, "sql_query"):
        return data
    if library == "pyspark" and hasattr(data, "sparkSession"):
        return data
    if library == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow(data)
    if library == "pandas" and hasattr(data, "columns"):
        return from_pandas(data)
    raise EconError(
        f"Cannot fit models to a {type(data).__name__}. Pass a Polars or pandas frame, an Arrow table, "
        "a DuckDB relation such as con.table('t'), or a Spark DataFrame."
    )


def materialise(data: Any) -> pl.DataFrame:
    """All the rows of any kind of source, in memory."""
    if isinstance(data, pl.DataFrame):
        return data
    source = open_source(data)
    with clear_errors():
        match source.kind:
            case "duckdb":
                return source.native.pl()
            case "spark":
                return pl.DataFrame(source.native.toArrow())
            case _:
                return source.native.lazy().collect(engine="streaming")


def _described(data: Any) -> Source:
    # DuckDB and Spark are imported only for their own data.
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return Source(data, _polars_schema(data), kind="polars", engine="polars")
    if library_of(data) == "duckdb":
        from polars_econ.engines.sql.duckdb_types import relation_schema

        return Source(data, relation_schema(data), kind="duckdb", engine="duckdb")
    from polars_econ.engines.sql.spark_types import dataframe_schema

    return Source(data, dataframe_schema(data), kind="spark", engine="spark")


def _polars_schema(frame: pl.DataFrame | pl.LazyFrame) -> pl.Schema:
    try:
        schema = frame.collect_schema()
        # A file with such line ends is read as one long header, in which the model's names may well occur.
        if any("\r" in name for name in schema) and frame.lazy().head(1).collect().is_empty():
            raise EconError(f"The source has no rows. {LINE_ENDS}")
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The data could not be read. {explained(str(error))}") from error
    return schema
