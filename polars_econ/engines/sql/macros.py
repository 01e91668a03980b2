"""Load the SQL macros into a DuckDB connection."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import duckdb

from polars_econ.errors import EconError


def macro_file() -> Path:
    """In a wheel the folder is inside the package; in a checkout it is beside it."""
    package = Path(__file__).parents[2]
    shipped = package / "sql" / "econ.sql"
    return shipped if shipped.exists() else package.parent / "sql" / "econ.sql"


def install(connection: Any) -> None:
    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise EconError(
            f"install_macros() takes a DuckDB connection, such as duckdb.connect(); got {type(connection).__name__}."
        )
    try:
        connection.execute(macro_file().read_text(encoding="utf-8"))
    except duckdb.Error as error:
        raise EconError(f"The macros could not be loaded. DuckDB said:\n{error}") from error
