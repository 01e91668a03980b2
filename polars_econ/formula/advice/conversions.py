"""The code that a message offers for turning text into numbers or dates. It fails on a value rather than lose it."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Sequence

MISSING_SPELLINGS = frozenset(
    {"", ".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil", "#value!", "#div/0!"}
)
# An accountant's (12) is −12.
_SYMBOLS = {"−": "-", "(": "-"} | dict.fromkeys(")$€£¥%'’ \u00a0\u202f", "")
_DECIMAL_COMMA = re.compile(r",(\d{1,2}|\d{4,})$|^0?,|\.\d{3},|\.\d{3}\.")
_THOUSANDS_COMMA = re.compile(r",\d{3}\.|,\d{2,3},")
_DECIMAL_POINT = re.compile(r"\.(\d{1,2}|\d{4,})$|^0?\.|,\d{3}\.|,\d{2,3},")
_NUMERIC_DAYS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y")
_NAMED_DAYS = ("%d-%b-%Y", "%d-%b-%y", "%d-%B-%Y", "%b-%y", "%b-%Y", "%B-%Y")
_DAY_FORMATS = (
    *(day.replace("-", mark) for mark in "-/." for day in _NUMERIC_DAYS),
    *(day.replace("-", mark) for mark in ("-", " ", "") for day in _NAMED_DAYS),
    "%b %d, %Y",
    "%B %d, %Y",
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", "T%H:%M:%S")


def number_remedy(name: str, values: Sequence[str]) -> str:
    filled = _filled(values)
    digits = [re.sub(r"[^\d.,]", "", value).rstrip(".") for value in filled]
    if _any_has(_DECIMAL_COMMA, digits) and _any_has(_THOUSANDS_COMMA, digits):
        return "Its commas mark decimals in some values and thousands in others. Give them one form, and cast it."
    opening, separator_edits = _separators(digits)
    edits = {symbol: plain for symbol, plain in _SYMBOLS.items() if any(symbol in value for value in filled)}
    edits |= separator_edits
    polars, sql = _cleaned(name, values)
    if any(character.isdigit() and not character.isascii() for value in filled for character in value):
        polars += '.str.normalize("NFKC")'
    for old, new in edits.items():
        literal = "" if re.escape(old) == old else ", literal=True"
        polars += f".str.replace_all({_python(old)}, {_python(new)}{literal})"
        sql = f"replace({sql}, {_sql(old)}, {_sql(new)})"
    return (
        f"{opening}: {polars}.cast(pl.Float64), or CAST({sql} AS DOUBLE) in SQL. "
        "Correct any value that this refuses, or if it means missing, name it in null_values= "
        "(na_values= in DuckDB, nullstr= in SQL)."
    )


def _separators(digits: Sequence[str]) -> tuple[str, dict[str, str]]:
    """How the remedy opens, and the replacements that leave a decimal point as the only separator."""
    cast = "Convert it with a cast"
    reread = "read the file with decimal_comma=True (decimal=',' in DuckDB, decimal_separator= in SQL)"
    has_decimal_point = _any_has(_DECIMAL_POINT, digits)
    if _any_has(_DECIMAL_COMMA, digits):
        edits = {",": "."} if has_decimal_point else {".": "", ",": "."}
        if any("." in value for value in digits):  # the reader would take 1.200 for 1.2
            return cast, edits
        return f"Either {reread}, or cast it", edits
    if not any("," in value for value in digits):
        return cast, {}
    if has_decimal_point:
        return cast, {",": ""}
    return f"If the commas mark decimals, {reread}. If they mark thousands, cast it", {",": ""}


def _any_has(pattern: re.Pattern[str], values: Sequence[str]) -> bool:
    return any(map(pattern.search, values))


def _filled(values: Sequence[str]) -> list[str]:
    return [value.strip() for value in values if value.strip().lower() not in MISSING_SPELLINGS]


def date_remedy(name: str, values: Sequence[str] = ()) -> str:
    filled = _filled(values)
    formats = [day + clock for day in _DAY_FORMATS for clock in _CLOCK_FORMATS]
    fitting = [form for form in formats if filled and all(_parses(value, form) for value in filled)]
    form = fitting[0] if fitting else "%d/%m/%Y"
    polars, sql = _cleaned(name, values)
    code = (
        f"{polars}.str.{'to_datetime' if '%H' in form else 'to_date'}({_python(form)}), "
        f"or strptime({sql}, {_sql(form)}) in SQL."
    )
    if not fitting:
        return f"Parse it with its own format, minding the order of day and month, as in {code}"
    if month_first := next((other for other in fitting[1:] if other.startswith("%m")), None):
        return f"If the day comes first, parse it with {code} If the month does, the format is {month_first!r}."
    return f"Parse it with {code}"


def _parses(value: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(value, form)
    except ValueError:
        return False
    return True


def _cleaned(name: str, values: Sequence[str]) -> tuple[str, str]:
    """The column in Polars and in SQL, trimmed, and null where it spells a missing value."""
    markers = sorted({value.strip() for value in values if value.strip().lower() in MISSING_SPELLINGS})
    quoted = name.replace('"', '""')
    polars = f"pl.col({_python(name)}).str.strip_chars()"
    sql = f'trim("{quoted}")'
    if markers:
        polars += f".replace({_python(markers)}, None)"
    for marker in markers:
        sql = f"nullif({sql}, {_sql(marker)})"
    return polars, sql


def _python(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _sql(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
