"""Why a column is missing, when the names show that a CSV file was read with the wrong settings."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from polars_econ.engines.csv_errors import ENCODING, LINE_ENDS, RAGGED
from polars_econ.engines.native import is_cheap_to_peek
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.expr.tree import col
from polars_econ.plan.tables import Source

_SEPARATORS = (";", "\t", "|", ",")
_BYTE_ORDER_MARKS = ("\ufeff", "ï»¿")
_UNNAMED = re.compile(r"|_duplicated_\d+|column_?\d+|Unnamed: \d+|_c\d+")
_TITLE_ROWS = 30
_TITLE_FIELDS = 3  # a title with commas in it is read as this many columns, at most


def misread_header(name: str, source: Source) -> str | None:
    """The likely reason why the source lacks this column, and the reader option that cures it."""
    names = list(source.schema)
    if not names:
        return None
    return _in_bytes(name, names) or _in_names(name, names) or _above_header(name, source) or _no_header(names)


def _in_bytes(name: str, names: Sequence[str]) -> str | None:
    if any("\0" in other for other in names):
        return "The column names look like UTF-16 read as UTF-8: save the file as UTF-8, or pass encoding='utf-16'."
    if any("\r" in other.strip() and "\n" not in other for other in names):
        return LINE_ENDS
    if any(names[0].startswith(mark) and names[0].removeprefix(mark).strip('"') == name for mark in _BYTE_ORDER_MARKS):
        return f"The name {names[0]!a} starts with a byte order mark (BOM): read the file with encoding='utf-8-sig'."
    if name.isascii():
        return None
    if any("\ufffd" in other for other in names):
        return ENCODING
    garbled = [name.encode().decode(encoding, "replace") for encoding in ("latin-1", "windows-1252")]
    if any(spelling in other for spelling in garbled for other in names):
        return "The column names look like UTF-8 read as another encoding: read the file with encoding='utf-8'."
    return None


def _in_names(name: str, names: Sequence[str]) -> str | None:
    if declared := re.fullmatch(r'"?sep=(.?)"?', names[0].strip()):
        return f"The file starts with a 'sep=' line: read it with {_options(1, declared[1] or ',')}."
    for other in names:
        if other.strip() == name:
            return f"The name {other!r} is padded: trim the names, as with .rename(str.strip) in Polars."
    for other in names:
        # Spaces also stand in ordinary names.
        if separator := _separator_around(name, other, _SEPARATORS if len(names) > 1 else (*_SEPARATORS, " ")):
            return f"The column {other!r} looks like a whole line of a CSV file: read it with {_options(0, separator)}."
    return None


def _above_header(name: str, source: Source) -> str | None:
    names = list(source.schema)
    has_unnamed = any(_UNNAMED.fullmatch(other) for other in names[1:])
    texts = [col(other) for other, dtype in source.schema.items() if dtype == pl.String]
    if not texts or (len(names) > _TITLE_FIELDS and not has_unnamed):
        return None
    try:
        # A misspelt name must not wait for a join or a sort.
        rows = collect(source, texts, _TITLE_ROWS).rows() if is_cheap_to_peek(source) else []
    except EconError as error:
        return RAGGED if RAGGED in str(error) else None
    for place, row in enumerate(rows, start=1):
        for cell in filter(None, row):
            separator = _separator_around(name, cell, _SEPARATORS)
            if separator or (cell.strip() == name and len(texts) == len(names)):
                return (
                    f"Row {place} holds that name, so a title seems to stand above the header: "
                    f"read the file with {_options(place, separator)}."
                )
    if len(names) == 1 and len(texts) == 1:
        return (
            f"The only column is {names[0]!r}. If that is a title above the header, "
            "read the file with skip_rows= in Polars, or skiprows= in DuckDB (skip= in SQL)."
        )
    return None


def _no_header(names: Sequence[str]) -> str | None:
    if all(_UNNAMED.fullmatch(other) for other in names):
        return (
            f"The columns have made-up names, such as {names[0]!r}. If the file has a header, read it with "
            "header=True and skiprows= in DuckDB, or has_header=True and skip_rows= in Polars. If not, name them."
        )
    if number := next((other for other in names if re.fullmatch(r"-?\d+\.\d+", other)), None):
        return (
            f"The name {number!r} looks like a value. If the file has no header, read it with has_header=False and "
            "new_columns= in Polars, or header=False and names= in DuckDB."
        )
    return None


def _separator_around(name: str, line: str, separators: Sequence[str]) -> str | None:
    for separator in separators:
        fields = [field.strip().strip('"') for field in line.split(separator)]
        if len(fields) > 1 and name in fields:
            return separator
    return None


def _options(skipped: int, separator: str | None) -> str:
    def spelled(skip_option: str, separator_option: str) -> str:
        options = {skip_option: skipped, separator_option: separator}
        return ", ".join(f"{option}={value!r}" for option, value in options.items() if value)

    polars = spelled("skip_rows", "separator")
    duckdb = spelled("skiprows", "sep")
    sql = spelled("skip", "delim")
    return f"{polars} in Polars, or {duckdb} in DuckDB ({sql} in SQL)"
