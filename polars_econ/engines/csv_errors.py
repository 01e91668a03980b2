"""What an engine's complaint about a CSV file means, and the reader option that cures it."""

from __future__ import annotations

import re

ENCODING = (
    "The file seems not to be UTF-8. Pass its encoding, as in pl.read_csv(..., encoding='windows-1252') or "
    "read_csv(..., encoding='latin-1') in DuckDB's SQL, or save it as UTF-8, which pl.scan_csv needs."
)
LINE_ENDS = (
    "The column names hold carriage returns, so the file's lines were not split: read it with eol_char='\\r' in Polars."
)
RAGGED = (
    "The file's lines have different numbers of fields. If a title stands above the header, pass skip_rows= in Polars "
    "or skiprows= in DuckDB (skip= in SQL). Otherwise check the separator and the quotes."
)
_DECIMAL_COMMA = (
    "A number in the file has a comma. If that is its decimal mark, pass decimal_comma=True in Polars or "
    "decimal=',' in DuckDB (decimal_separator= in SQL). "
    "If it marks thousands, read the column as text and remove the commas."
)
_LATE_VALUE = (
    "A value does not fit the type that was guessed from the file's first rows. If it means missing, name it in "
    "null_values= (na_values= in DuckDB, nullstr= in SQL). "
    "Otherwise pass infer_schema_length=None (sample_size=-1 in DuckDB)."
)
_CAUSES = [
    (r"(?i)invalid utf-?8|not utf-8 encoded", ENCODING),
    (r"found more fields than defined|Expected Number of Columns", RAGGED),
    (r"""(could not parse `|(?s:CSV Error.*)Could not convert string )"*-?[\d.]+,\d""", _DECIMAL_COMMA),
    (r"could not parse `.*` as dtype|(?s:CSV Error.*)Could not convert", _LATE_VALUE),
]
# The engines offer these as remedies, and each drops rows or values in silence.
_LOSSY_ADVICE = re.compile(r"^.*(ignore_errors|truncate_ragged_lines|strict_mode|null_padding).*\n?", re.MULTILINE)


def explained(complaint: str) -> str:
    """An engine's message, after its likely cause if that is a misread file."""
    cause = next((advice for pattern, advice in _CAUSES if re.search(pattern, complaint)), None)
    if cause is None:
        return f"The engine said:\n{complaint}"
    return f"{cause} The engine said:\n{_LOSSY_ADVICE.sub('', complaint).strip()}"
