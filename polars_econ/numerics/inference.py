"""Reference distributions, and the result of a test."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polars_econ.errors import EconError
from polars_econ.expr.tree import Array

#: A singular value below this share of the largest is zero, once each restriction has unit variance.
_SINGULAR = 1e-12


@dataclass(frozen=True, repr=False)
class Test:
    """The result of a test.

    Attributes
    ----------
    name, null
        The test and its null hypothesis, in words.
    statistic, symbol
        The statistic's value and its name, such as ``"F"`` or ``"chi2"``.
    df
        Its degrees of freedom: a pair for F, and None if it has none.
    p_value
        The probability, under the null, of a statistic as extreme.
    confidence_set
        For a test that can be inverted: a list of (low, high) intervals, which may be unbounded.
    details
        What else the test computed, by name.

    Examples
    --------
    >>> test = grunfeld.econ.reg("inv ~ value + capital").wald("value = capital")
    >>> test.df, round(test.statistic, 2)
    ((1, 197), 16.0)
    """

    name: str
    statistic: float
    df: float | tuple[float, float] | None
    p_value: float
    null: str = ""
    symbol: str = "statistic"
    confidence_set: list[tuple[float, float]] | None = None
    details: Mapping[str, Any] = field(default_factory=dict)

    __test__ = False  # not a pytest class

    def __repr__(self) -> str:
        lines = [f"{self.name}: {self.symbol}{_shown_df(self.df)} = {self.statistic:.6g}, p = {self.p_value:.4g}"]
        if self.null:
            lines.append(f"  H0: {self.null}")
        if self.confidence_set is not None:
            intervals = " or ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.confidence_set) or "empty"
            lines.append(f"  {100 * self.details.get('level', 0.95):g}% confidence set: {intervals}")
        return "\n".join(lines)


def _shown_df(df: float | tuple[float, float] | None) -> str:
    if df is None:
        return ""
    counts = df if isinstance(df, tuple) else (df,)
    texts = (f"{count:.10g}" if count == int(count) else f"{count:.4g}" for count in counts)
    return f"({', '.join(texts)})"


def chi2_test(name: str, statistic: float, df: int, null: str = "") -> Test:
    from scipy.special import chdtrc

    p_value = float(chdtrc(df, max(statistic, 0.0)))
    return Test(name, float(statistic), df=int(df), p_value=p_value, null=null, symbol="chi2")


def f_test(name: str, statistic: float, df: int, df_denominator: float, null: str = "") -> Test:
    from scipy.special import fdtrc

    denominator = int(df_denominator) if df_denominator == int(df_denominator) else float(df_denominator)
    p_value = float(fdtrc(df, denominator, max(statistic, 0.0)))
    return Test(name, float(statistic), df=(int(df), denominator), p_value=p_value, null=null, symbol="F")


def z_test(name: str, statistic: float, null: str = "") -> Test:
    p_value = math.erfc(abs(statistic) / math.sqrt(2))
    return Test(name, float(statistic), df=None, p_value=p_value, null=null, symbol="z")


def two_sided_p(statistic: Array, df: Array | float) -> Array:
    """From Student's t, or the normal where `df` is infinite."""
    from scipy.special import ndtr, stdtr

    return 2 * np.where(np.isinf(df), ndtr(-np.abs(statistic)), stdtr(df, -np.abs(statistic)))


def critical_value(level: float, df: Array | float) -> Array:
    """The half-width, in standard errors, of an interval with this coverage."""
    from scipy.special import ndtri, stdtrit

    check_level(level)
    return np.where(np.isinf(df), ndtri(0.5 + level / 2), stdtrit(df, 0.5 + level / 2))


def check_level(level: float) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise EconError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def wald_statistic(distance: Array, root: Array) -> float:
    """d′(R·R′)⁻¹d. Working from the root R keeps twice the digits."""
    scale = np.linalg.norm(root, axis=1)
    if root.shape[1] >= len(root) and scale.all():
        vectors, values, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
        if values[-1] > _SINGULAR * values[0]:
            return float(np.sum((vectors.T @ (distance / scale) / values) ** 2))
    raise EconError(
        f"These {len(root)} restrictions cannot be tested jointly: their covariance has a lower rank. Some repeat "
        "others or are already imposed, or there are too few clusters for so many. Test fewer."
    )
