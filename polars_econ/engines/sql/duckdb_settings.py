"""The settings of a DuckDB connection: those that change what our SQL means, and those that a fit borrows."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from typing import NamedTuple

import duckdb

from polars_econ.errors import EconError

_GREGORIAN_CALENDARS = ("gregorian", "iso8601", "buddhist", "japanese", "roc")


class Settings(NamedTuple):
    """Each field is the DuckDB setting of that name."""

    ieee_floating_point_ops: bool
    integer_division: bool
    preserve_insertion_order: bool
    disabled_optimizers: str
    memory_limit: str
    temp_directory: str

    @staticmethod
    def of(connection: duckdb.DuckDBPyConnection) -> Settings:
        values = ", ".join(f"system.main.current_setting('{name}')" for name in Settings._fields)
        return Settings(*connection.sql(f"SELECT {values}").fetchall()[0])

    @property
    def raises_outside_domains(self) -> bool:
        """Whether 1 / 0 or ln(0) is an error, where we need an infinity."""
        return self.integer_division or not self.ieee_floating_point_ops


def read_setting(connection: duckdb.DuckDBPyConnection, name: str) -> str:
    return connection.sql(f"SELECT system.main.current_setting('{name}')").fetchall()[0][0]


class BorrowedSettings:
    """Settings of the whole database, changed until `cleanup` closes.

    They go through a cursor of their own. In the user's transaction a refused SET would abort it, and once it is
    aborted nothing could be restored.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, before: Settings, cleanup: ExitStack) -> None:
        self._cursor = cleanup.enter_context(connection.cursor())
        self._before = before
        self._cleanup = cleanup

    def change(self, name: str, value: str) -> None:
        self._set(name, value)
        # If a fit in another thread has set the same limit, that fit restores the user's.
        if name != "memory_limit" or read_setting(self._cursor, name) != self._before.memory_limit:
            self._cleanup.callback(self._restore, name)

    def _set(self, name: str, value: str) -> None:
        self._cursor.execute(f"SET GLOBAL {name} = {quote_text(value)}")

    def _restore(self, name: str) -> None:
        before = getattr(self._before, name)
        with suppress(duckdb.Error):
            if name == "memory_limit":
                self._restore_memory_limit(before)
            else:
                self._set(name, before)

    def _restore_memory_limit(self, shown: str) -> None:
        """A size is shown rounded down, so the text that was read may not set the same size again."""
        self._cursor.execute("RESET GLOBAL memory_limit")
        for attempt in (shown, shown.replace(" ", "5 ")):
            if read_setting(self._cursor, "memory_limit") != shown:
                self._set("memory_limit", attempt)


def require_gregorian(connection: duckdb.DuckDBPyConnection) -> None:
    calendar = read_setting(connection, "Calendar")
    if calendar not in _GREGORIAN_CALENDARS:
        raise EconError(
            f"DuckDB's Calendar setting is {calendar!r}, and every= counts Gregorian days and months. "
            "Run SET Calendar = 'gregorian', or cast the time column to DATE."
        )


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"
