"""The errors of engines and disks, as errors that name a cause and a remedy."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from polars_econ.engines.csv_errors import explained
from polars_econ.errors import DataError, EconError

_ENGINE_LIBRARIES = ("polars", "duckdb", "pyspark", "py4j")
_DATE_PANICS = ("out-of-range date", "TimeDelta` overflowed")
_DATE_OUT_OF_RANGE = (
    "A key or time column has a date that Python cannot hold, such as DuckDB's 'infinity'. Bring it into "
    "range, as with pl.col(...).clip(pl.date(1, 1, 1), pl.date(9999, 12, 31))."
)
_DISK_FULL = (
    "The disk is full: there is no room for temporary data. Free some space, name another folder with "
    "pe.Config(temp_dir=...) or your DuckDB connection's temp_directory, or raise pe.Config(memory_limit=...)."
)


@contextmanager
def clear_errors() -> Iterator[None]:
    """Raise what an engine or the disk reports as a `DataError`. Any other error passes as it is."""
    try:
        yield
    except EconError:
        raise
    except pl.exceptions.PanicException as error:
        if any(panic in str(error) for panic in _DATE_PANICS):
            raise DataError(_DATE_OUT_OF_RANGE) from error
        raise
    except Exception as error:
        if _is_interrupt(error):
            raise KeyboardInterrupt from None
        if (message := _message_for(error)) is not None:
            raise DataError(message) from error
        raise


def library_of(value: object) -> str:
    """The top-level package that defines the value's class, which need not be imported to ask."""
    return type(value).__module__.lstrip("_").partition(".")[0]


def _is_interrupt(error: Exception) -> bool:
    """Each engine wraps Ctrl-C in an error of its own."""
    return isinstance(error.__cause__, KeyboardInterrupt) or str(error) == "Query interrupted"


def _message_for(error: Exception) -> str | None:
    text = str(error)
    if "No space left" in text or (isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)):
        return _DISK_FULL
    if not isinstance(error, OSError) and library_of(error) not in _ENGINE_LIBRARIES:
        return None
    if "Out of Memory" in text:
        return f"The engine ran out of memory. Raise pe.Config(memory_limit=...).\n{text}"
    return f"The data could not be read or computed. {explained(text)}"
