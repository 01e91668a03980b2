"""Running SQL in DuckDB: in the connection of the user's relation, or for a Polars frame in a database of our own."""

from __future__ import annotations

import builtins
import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar
from uuid import uuid4

import duckdb

from polars_econ.config import settings
from polars_econ.engines.sql.duckdb_settings import BorrowedSettings, Settings, quote_text
from polars_econ.errors import EconError

T = TypeVar("T")

#: The user's relation, in our SQL. A table of theirs that had this name would be read in its place.
SOURCE = f"econ_source_{uuid4().hex[:8]}"
_SLOW_RULE = "partial_aggregate_pushdown"  # inlines our shared columns above a join: exponential in their depth
# We put the smaller table on the right of a join. DuckDB takes each filter to drop most rows, and would hash the rows
# instead. A user's connection keeps these rules, which the joins in their own relation need.
_JOIN_RULES = "join_order,build_side_probe_side"
_POLL_SECONDS = 0.1
# Quoted text, or else the name of a function. COALESCE is syntax, and a name after AS is an alias.
_QUOTED_OR_CALLED = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])(?<!AS )(?!coalesce\()([a-z]\w*)(?=\()""")

# Opening a database takes longer than a small fit, so one empty database waits for the next fit. A forked process
# must neither use its parent's nor close it, hence the process id.
_idle_databases: defaultdict[int, list[duckdb.DuckDBPyConnection]] = defaultdict(list)


def unique_name(role: str) -> str:
    return f"econ_{role}_{uuid4().hex[:12]}"


class Connection:
    """One operation's use of a DuckDB connection. Its temporary tables are dropped when `cleanup` closes."""

    def __init__(self, native: duckdb.DuckDBPyConnection, cleanup: ExitStack) -> None:
        self.native = native
        self.settings = Settings.of(native)
        self._cleanup = cleanup
        self._worker = cleanup.enter_context(ThreadPoolExecutor(1))
        self._tables: set[str] = set()
        #: Tables that nothing will read again. Any thread may add to it.
        self.unused: list[str] = []

    def bind(self, text: str, bindings: Mapping[str, Any]) -> duckdb.DuckDBPyRelation:
        """A query as a lazy relation. Any other statement runs at once."""
        return _with_bindings(self.native.sql, text, bindings)

    def row(self, text: str, bindings: Mapping[str, Any]) -> tuple[Any, ...]:
        """A query's one row."""
        return self.interruptibly(self.bind(text, bindings).fetchall)[0]

    def new_table(self) -> str:
        """The name for a temporary table that is about to be created."""
        name = unique_name("staged")
        self._tables.add(name)
        return name

    def run(self, statement: str, bindings: Mapping[str, Any]) -> None:
        self.interruptibly(self.bind, statement, bindings)

    def prepare(self) -> None:
        """Called before each statement that is run, and not for one that is only handed to the user."""
        while self.unused:
            self._drop(self.unused.pop())

    def _drop(self, name: str) -> None:
        if name in self._tables:
            self._tables.remove(name)
            with suppress(duckdb.Error):  # a failed transaction refuses this, and takes the table with it
                self.native.sql(f"DROP TABLE IF EXISTS temp.main.{name}")

    def interruptibly(self, work: Callable[..., T], *args: Any) -> T:
        """Wait for DuckDB from outside it: a thread that is running a query does not hear Ctrl-C."""
        if threading.current_thread() is not threading.main_thread():
            return work(*args)
        running = self._worker.submit(work, *args)
        try:
            while not wait([running], timeout=_POLL_SECONDS).done:
                pass
        except KeyboardInterrupt:
            while not wait([running], timeout=_POLL_SECONDS / 2).done:
                self.native.interrupt()
            raise
        return running.result()


class OwnConnection(Connection):
    """A connection to an empty database in memory, which spills to `folder`."""

    def __init__(self, cleanup: ExitStack, memory: int, folder: Path) -> None:
        super().__init__(cleanup.enter_context(_empty_database(folder)), cleanup)
        self.native.execute(
            "SET enable_progress_bar = false;"
            f"SET memory_limit = '{memory}B';"
            f"SET temp_directory = {quote_text(str(folder))}"
        )

    def row(self, text: str, bindings: Mapping[str, Any]) -> tuple[Any, ...]:
        self.run(text, bindings)
        return self.interruptibly(self.native.fetchall)[0]

    def run(self, statement: str, bindings: Mapping[str, Any]) -> None:
        # A relation is planned once to make it and again to run it. Here no pending result of a user's is in the way.
        self.interruptibly(_with_bindings, self.native.execute, statement, bindings)


class UserConnection(Connection):
    """The connection of the user's relation, which our SQL calls `SOURCE`.

    Its settings are borrowed from the first statement on, unless there is no `memory` to work within.
    """

    def __init__(self, relation: duckdb.DuckDBPyRelation, cleanup: ExitStack, memory: int | None) -> None:
        super().__init__(relation._con, cleanup)  # type: ignore[attr-defined]  # no public way leads to it
        self._relation = relation
        self._memory = memory
        self._is_borrowed = False

    def bind(self, text: str, bindings: Mapping[str, Any]) -> duckdb.DuckDBPyRelation:
        text = _with_builtins(text)
        if SOURCE not in text:  # naming the relation costs more than a small query
            return super().bind(text, bindings)
        try:
            return _with_bindings(self._relation.query, text, bindings, SOURCE)
        except duckdb.TransactionException as error:
            # When a statement aborts a transaction, DuckDB then fails to drop its view and reports only that.
            raise _first_failure(error) from None

    def prepare(self) -> None:
        if self._memory is not None and not self._is_borrowed:
            self._is_borrowed = True
            self._borrow_settings(self._memory)
            self._cleanup.callback(self._drop_all)  # runs first, so that a lower limit can be restored
        super().prepare()

    def _borrow_settings(self, memory: int) -> None:
        """The connection keeps its own limit and folder unless `pe.Config` has set them."""
        borrowed = BorrowedSettings(self.native, self.settings, self._cleanup)
        if settings().memory_limit:
            borrowed.change("memory_limit", f"{memory}B")
        # DuckDB never leaves a folder that it has spilled to, so a connection that has its own is not moved.
        if (folder := settings().temp_dir) and not self.settings.temp_directory:
            borrowed.change("temp_directory", str(Path(folder).absolute() / unique_name("duckdb")))
        disabled = self.settings.disabled_optimizers
        if _SLOW_RULE not in disabled:
            with suppress(duckdb.Error):
                borrowed.change("disabled_optimizers", f"{disabled},{_SLOW_RULE}".strip(","))

    def _drop_all(self) -> None:
        for name in list(self._tables):
            self._drop(name)


@contextmanager
def _empty_database(folder: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """A cursor, whose temporary tables go when it closes. Its database serves again unless it failed or spilled."""
    idle = _idle_databases[os.getpid()]
    try:
        database = idle.pop()
    except IndexError:
        database = duckdb.connect()
        with suppress(duckdb.Error):
            database.execute(f"SET disabled_optimizers = '{_SLOW_RULE},{_JOIN_RULES}'")
    with ExitStack() as closing:
        closing.callback(database.close)
        with database.cursor() as cursor:
            yield cursor
        if not idle and not folder.exists():
            closing.pop_all()
            idle.append(database)


def _first_failure(error: duckdb.Error) -> duckdb.Error:
    while isinstance(error.__context__, duckdb.Error):
        error = error.__context__
    return error


def _call(method: Callable[..., Any], *args: str) -> Any:
    return method(*args)


def _with_bindings(method: Callable[..., Any], text: str, bindings: Mapping[str, Any], *leading: str) -> Any:
    """Call one of DuckDB's methods on SQL that reads Python objects by name.

    DuckDB finds those among its caller's globals. Unlike `register`, that adds nothing to the catalog, and a relation
    keeps them alive.
    """
    caller = FunctionType(_call.__code__, {"__builtins__": builtins, **bindings})
    try:
        return caller(method, *leading, text)
    except duckdb.CatalogException as error:
        if not any(name in str(error) for name in bindings):
            raise
        raise EconError(
            "This model passes small tables to DuckDB, which this connection does not allow. "
            "Turn on its settings python_enable_replacements and enable_external_access."
        ) from error


def _with_builtins(text: str) -> str:
    """The SQL with each function named in full, since a user's macro hides a built-in function of the same name."""
    return _QUOTED_OR_CALLED.sub(lambda match: f"system.main.{match[1]}" if match[1] else match[0], text)
