"""The engine in use for one operation, and the calls that run plans on it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import polars as pl

from polars_econ.engines.base import Engine, Snapshot
from polars_econ.engines.failures import clear_errors
from polars_econ.engines.progress import progress_bar
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import Source, Table, Values

# An engine's module loads on first use, and its library with it.
_ENGINES = {
    "polars": ("polars.engine", "PolarsEngine"),
    "duckdb": ("sql.duckdb_scans", "DuckDBEngine"),
    "spark": ("sql.spark", "SparkEngine"),
}
_active: ContextVar[Engine[Any] | None] = ContextVar("engine", default=None)


def _start(name: str, source: Source, *, snapshot: Snapshot | None = None) -> Engine[Any]:
    module, engine = _ENGINES[name]
    return getattr(import_module(f"polars_econ.engines.{module}"), engine)(source, snapshot=snapshot)


@contextmanager
def session(source: Source) -> Iterator[Engine[Any]]:
    """Keep staged tables between queries, and release them on success, error or interrupt. Sessions nest."""
    engine = _active.get()
    if engine is not None and engine.source.native is source.native and engine.source.engine == source.engine:
        yield engine
        return
    with clear_errors():
        engine = _start(source.engine, source)
        token = _active.set(engine)
        try:
            with engine.cleanup, progress_bar(lambda: engine.recorder.query_count):
                yield engine
        finally:
            _active.reset(token)


@contextmanager
def purpose(text: str) -> Iterator[None]:
    """Name a step of the work for `explain(brief=True)`. It also decorates a function."""
    engine = _active.get()
    with engine.recorder.step(text) if engine else nullcontext():
        yield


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
    with clear_errors():
        return _start(table.source.kind, table.source, snapshot=snapshot).export(table, columns)
