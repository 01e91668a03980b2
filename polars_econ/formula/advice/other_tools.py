"""How Stata, R, fixest and patsy write things in a formula, so that an error can name our way."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from polars_econ.errors import DataError, EconError
from polars_econ.formula.tokens import NAME, QUOTED

_STATA_PREFIX = re.compile(r"(?i)(?P<operators>(?:[lfds]\d*)+|[ic]|ibn?\d*|b\d+)\.(?P<rest>.+)")
_STATA_SHIFTS = {"l": "lag", "f": "lead", "s": "diff"}
_CALL = r"(?<![\w.])(?:{})\s*\("
_INSTRUMENTS = "Instruments are written 'y ~ x | d ~ z' or 'y ~ x + [d ~ z]', and clusters go in cluster=."
#: Patterns that no valid formula has, and what to write.
_REMEDIES = {
    r"\S#|#\S": "An interaction is a:b, with its main effects a * b. A square is I(x ** 2), and dummies are C(g).",
    r"(?i)(?<![\w.])[lfd]\(\s*-?\d+\s*/\s*\d+\s*\)\.": "Several lags are lag(x, [1, 2, 3]).",
    r"(?i)(?<![\w.])[lfd]\d*\.\(": "Lags, leads and differences are lag(x), lead(x) and diff(x), one term at a time.",
    r"(?:l|f|lag|lead)\(.*,\s*(?:k\s*=\s*)?(?:-?\d+\s*:\s*\d|c\(|range\()": "Several lags are lag(x, [1, 2, 3]).",
    _CALL.format("[lL]|Lag|shift|(?:dplyr|plm|stats)::lag") + r"|\.shift\(": "A lag is lag(x), or lag(x, 2).",
    _CALL.format("[fF]"): "A lead is lead(x), or lead(x, 2).",
    _CALL.format("[dD]"): "A difference is diff(x).",
    _CALL.format("relevel|Treatment|contr.treatment")
    + r"|\b(?:reference|base)\s*=": "The base level is C(g, ref=...).",
    _CALL.format(r"as[._]factor|Categorical"): "Dummies are C(g), or C(g, ref=...).",
    r"\bref\s*=\s*c\(": "Several base levels are a list, as in i(t, ref=[-1, -2]).",
    r"^\s*c\(.*\)\s*~": "Several outcomes are joined with +, as in 'y1 + y2 ~ x'.",
    _CALL.format("ln"): "The natural logarithm is log(x).",
    _CALL.format(r"(?:np\.)?(?:power|pow|square)") + r"|\braw\s*=": "Powers are written out, as in x + I(x ** 2).",
    r"\b(?:cut|bs|ns)\(.*(?<![\w.])c\(": "Breaks and knots are a list, as in cut(x, [27, 37]).",
    _CALL.format(r"(?:np\.)?arcsinh|ihs"): "The inverse hyperbolic sine is asinh(x).",
    _CALL.format("standardize|zscore|std"): "A standardised column is scale(x).",
    _CALL.format(r"cr|rcs|splines::[bn]s"): "Splines are bs(x, df=6), or if natural ns(x, df=4).",
    _CALL.format("ifelse|if_else|fifelse|cond"): "A choice between two values is where(condition, a, b).",
    _CALL.format(r"as\.numeric|as\.integer"): "A condition is 0 or 1 already, as in I(x > 0).",
    _CALL.format("offset"): "An offset goes in offset=, or for least squares in the outcome, as I(y - x).",
    _CALL.format("cluster|vce"): "Clusters go in cluster=, as in cluster='firm'.",
    _CALL.format("absorb|fe") + r"|\b(?:Entity|Time|Fixed)Effects\b": "Effects follow a bar: 'y ~ x | firm + year'.",
    _CALL.format("Q"): "An unusual name goes in `backticks`.",
    _CALL.format("normalden|dnorm|normal|pnorm|invlogit|plogis"): "These are norm_pdf(x), norm_cdf(x) and expit(x).",
    r"\|\s*\([^()]*~|~.*(?<![\w.])\([\w\s.]+=[\w\s.]+\)": _INSTRUMENTS,
    r"%in%|\binlist\(|\bin\s*[\[(]": "Membership is written out, as in I(g == 1 | g == 2).",
    r"&&|\|\||!(?!=)": "Conditions are joined with & and |, and negated with ~.",
    r"\b(?:TRUE|FALSE)\b": "The truth values are True and False.",
    r"\b(?:_cons|const)\b": "The constant is in a formula unless removed, and its term is named Intercept.",
    r"\b_b\[": "A coefficient is written as its term's name, without _b[...].",
}


@contextmanager
def naming_ours(text: str, known: Collection[str]) -> Iterator[None]:
    """If `text` cannot be read and has another tool's spelling, the error names ours. `known` are the valid names."""
    try:
        yield
    except DataError:
        raise
    except EconError:
        if remedy := remedy_for(text, known):
            raise EconError(f"Cannot read {text.strip()!r}. {remedy}") from None
        raise


def remedy_for(text: str, known: Collection[str]) -> str | None:
    code = re.sub(QUOTED, "_", text)
    remedies = [remedy for pattern, remedy in _REMEDIES.items() if _occurs(pattern, code, known)]
    for name in dict.fromkeys(re.findall(NAME, code)):
        if name not in known and (ours := _from_stata(name, known)):
            remedies.append(f"For {name}, write {ours}.")
    return " ".join(remedies) or None


def _occurs(pattern: str, code: str, known: Collection[str]) -> bool:
    return any(match[0] not in known for match in re.finditer(pattern, code))


def _from_stata(name: str, known: Collection[str]) -> str | None:
    """Our spelling of `L2.x`, `LD.x`, `i.g`, `ib3.g` or `c.x`."""
    match = _STATA_PREFIX.fullmatch(name)
    if not match:
        return None
    operators = match["operators"].lower()
    rest = match["rest"]
    ours = rest if rest in known else _from_stata(rest, known)
    if ours is None or operators == "c":
        return ours
    if operators.startswith(("i", "b")):
        base = operators.lstrip("ibn")
        return f"C({ours}, ref={base})" if base else f"C({ours})"
    for letter, number in reversed(re.findall(r"(\w)(\d*)", operators)):
        if letter == "d":
            ours = f"diff(diff({ours}))" if number == "2" else f"diff({ours})"
        else:
            ours = f"{_STATA_SHIFTS[letter]}({ours}, {number})" if number else f"{_STATA_SHIFTS[letter]}({ours})"
    return ours


def check_key_spelling(text: str, known: Collection[str]) -> None:
    """Raise if what should be one column is several, or is written as an R formula."""
    names = [name for name in re.split(r"[\s+:#*,~]+", text) if name]
    if not names or names == [text.strip()] or not all(name in known for name in names):
        return
    if len(names) == 1:
        raise EconError(f"There is no column {text!r}. Write the name alone: {names[0]!r}.")
    raise EconError(
        f"There is no column {text!r}. For several columns, pass a list, {names}; "
        f"for their combinations, write {'^'.join(names)!r}."
    )
