"""The engine in use for one operation, and the calls that run plans on it."""

from __future__ import annotations

import errno
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import polars as pl

from polars_econ.engines.base import Engine
from polars_econ.engines.csv_errors import explained
from polars_econ.engines.progress import progress_bar
from polars_econ.errors import DataError, EconError
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import Source, Table, Values

# An engine's module loads on first use, and its library with it.
_ENGINES = {
    "polars": ("polars.engine", "PolarsEngine"),
    "duckdb": ("sql.duckdb", "DuckDBEngine"),
    "spark": ("sql.spark", "SparkEngine"),
}
_active: ContextVar[Engine[Any] | None] = ContextVar("engine", default=None)


def _start(name: str, source: Source, *, exporting: bool = False) -> Engine[Any]:
    module, engine = _ENGINES[name]
    return getattr(import_module(f"polars_econ.engines.{module}"), engine)(source, exporting=exporting)


@contextmanager
def session(source: Source) -> Iterator[Engine[Any]]:
    """Keep staged tables between queries, and release them on success, error or interrupt. Sessions nest."""
    engine = _active.get()
    if engine is not None and engine.source.native is source.native and engine.source.engine == source.engine:
        yield engine
        return
    with _clear_errors():
        engine = _start(source.engine, source)
        token = _active.set(engine)
        try:
            with engine.cleanup, progress_bar(lambda: engine.query_count):
                yield engine
        finally:
            _active.reset(token)


@contextmanager
def _clear_errors() -> Iterator[None]:
    try:
        yield
    except EconError:
        raise
    except pl.exceptions.PanicException as error:
        if "out-of-range date" not in str(error) and "TimeDelta` overflowed" not in str(error):
            raise
        raise DataError(
            "A key or time column has a date that Python cannot hold, such as DuckDB's 'infinity'. Bring it into "
            "range, as with pl.col(...).clip(pl.date(1, 1, 1), pl.date(9999, 12, 31))."
        ) from error
    except Exception as error:
        text = str(error)
        if isinstance(error.__cause__, KeyboardInterrupt) or text == "Query interrupted":
            raise KeyboardInterrupt from None
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or "No space left" in text:
            raise DataError(
                "The disk is full: there is no room for temporary data. Free some space, name another folder with "
                "pe.Config(temp_dir=...) or your DuckDB connection's temp_directory, or raise "
                "pe.Config(memory_limit=...)."
            ) from error
        library = type(error).__module__.lstrip("_").partition(".")[0]
        if library not in ("polars", "duckdb", "pyspark", "py4j") and not isinstance(error, OSError):
            raise
        if "Out of Memory" in text:
            raise DataError(f"The engine ran out of memory. Raise pe.Config(memory_limit=...).\n{text}") from error
        raise DataError(f"The data could not be read or computed. {explained(text)}") from error


def collect(table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
    """A small table, such as one row a level, as a frame with columns "0", "1", ..."""
    with session(table.source) as engine:
        return engine.collect(table, exprs, limit)


def snapshot(table: Table, exprs: Sequence[Expr], for_engine: Engine[Any] | None = None) -> Table:
    """A table of levels with its values fixed now, so that it no longer depends on the source.

    On a cluster it stays a plan, unless it is wanted `for_engine` on this machine.
    """
    with session(table.source) as engine:
        if not engine.is_local and not (for_engine and for_engine.is_local):
            return table
        columns = tuple(dict.fromkeys([*table.keys, *exprs]))
        return Values(engine.collect(table, columns), columns, table.keys)


def export(table: Table, columns: Mapping[str, Expr]) -> Any:
    """The columns as a lazy frame of the library that the source came from."""
    with _clear_errors():
        return _start(table.source.kind, table.source, exporting=True).export(table, columns)
