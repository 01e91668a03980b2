"""The design-based covariance of a stratified sample of primary sampling units (PSUs)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.sandwich import sandwich
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import collect, session
from polars_econ.errors import EconError
from polars_econ.expr.tree import (
    ONE,
    ZERO,
    Array,
    Expr,
    all_of,
    call,
    col,
    count,
    count_if,
    finite_or_null,
    is_finite,
    lit,
    max_of,
    min_of,
    sum_of,
    where,
)
from polars_econ.formula.columns import Columns
from polars_econ.plan.tables import Table
from polars_econ.sample.sample import Sample

#: Relative to a stratum's `fpc`: values this close are the same but for rounding, even in 32 bits.
_FPC_ROUNDING = 1e-6


@dataclass(frozen=True)
class Survey(Vcov):
    """Errors for a complex survey: V = B (Σ_h (1−f_h)·n_h/(n_h−1)·Σ_j (s_hj − s̄_h)(s_hj − s̄_h)′) B′.

    s_hj sums the scores of primary sampling unit (PSU) j, one of n_h in stratum h. Sampling weights go in `weights=`.
    n_h counts the source's PSUs before any rows are dropped, so for a subpopulation set the outcome to null outside
    it, and do not filter.

    Parameters
    ----------
    strata
        A column, or ``"a^b"`` for combinations. The default is one stratum.
    psu
        Likewise. PSUs nest in strata, so their labels may repeat across those. By default each row is one.
    fpc
        A column, constant in each stratum: the sampling fraction f if at most 1, else the population's number of PSUs.

    Raises
    ------
    EconError
        In a fit, if a stratum has one PSU and f < 1, or `fpc` is negative, varies in a stratum, or is less than n_h.

    Notes
    -----
    Least squares tests with the sample's PSUs less its strata as degrees of freedom. The source is Binder (1983),
    International Statistical Review 51.

    Examples
    --------
    >>> firms = grunfeld.with_columns(large=pl.col("firm") <= 5)
    >>> fit = firms.econ.reg("inv ~ value + capital", vcov=pe.Survey(strata="large", psu="firm"))
    >>> round(fit.se["value"], 4)
    0.0168
    """

    strata: str | None = None
    psu: str | None = None
    fpc: str | None = None

    def __post_init__(self) -> None:
        for keyword, name in {"strata": self.strata, "psu": self.psu, "fpc": self.fpc}.items():
            if not isinstance(name, str | None):
                raise EconError(f"Survey's {keyword} is the name of a column; got {name!r}. Add it to the data.")

    def required_columns(self, columns: Columns) -> tuple[str, ...]:
        keys = [*_keys(columns, self.strata), *_keys(columns, self.psu)]
        names = [key.value for key in keys]
        if self.fpc is not None:
            columns.number(col(self.fpc))  # raises unless it is a number
            names.append(self.fpc)
        return tuple(dict.fromkeys(names))

    @property
    def waives_rank(self) -> bool:
        return True

    def meat(self, scores: Scores) -> Array:
        with session(scores.sample.source):
            return _meat(_read_design(self, scores.sample), scores)

    def covariance(self, scores: Scores) -> Covariance:
        return self.covariances([scores])[0]

    def covariances(self, models: Sequence[Scores]) -> list[Covariance]:
        design = _read_design(self, models[0].sample)
        df = design.psu_count - design.stratum_count
        if df < 1 and models[0].uses_t:
            raise EconError(
                "The sample has one PSU in each of its strata, which leaves no degrees of freedom. Merge strata."
            )
        return [
            Covariance(
                kind=self,
                root=sandwich(scores.bread, _meat(design, scores)),
                df=scores.degrees(df),
                description=self._description(design),
                max_rank=design.max_rank,
            )
            for scores in models
        ]

    def _description(self, design: _Design) -> str:
        strata = "no strata" if self.strata is None else f"strata: {self.strata} ({shown(design.stratum_count)})"
        correction = "no fpc" if self.fpc is None else f"fpc: {self.fpc}"
        return f"survey design, {strata}, PSUs: {self.psu or 'rows'} ({shown(design.psu_count)}), {correction}"

    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        return "survey" if self.psu is None else f"survey ({rename(self.psu)})"

    def why_no_variance(self) -> str:
        return "Scores cancel when the terms pick out single PSUs, and a stratum that was sampled in full adds nothing"


def _keys(columns: Columns, text: str | None) -> tuple[Expr, ...]:
    return () if text is None else columns.key(text).exprs


class _Design(NamedTuple):
    strata: tuple[Expr, ...]
    #: With the strata's. None if each observation is a PSU.
    psus: tuple[Expr, ...] | None
    #: (1 − f)·n/(n − 1), and the same over n, for any table that has the strata's keys.
    psu_weight: Expr
    stratum_weight: Expr
    #: In the sample.
    stratum_count: int
    psu_count: int
    max_rank: int


def _meat(design: _Design, scores: Scores) -> Array:
    """Σ (s − s̄)(s − s̄)′ is Σ s·s′ − (Σ s)(Σ s)′/n, to which PSUs without rows add only their number."""
    rows = scores.sample.table
    if design.psus is None:
        of_psus = gram(rows, scores.columns, scores.sample.repeats * design.psu_weight)
    else:
        of_psus = gram(rows.group(*design.psus), scores.summed(design.psus), design.psu_weight)
    if design.strata:
        return of_psus - gram(rows.group(*design.strata), scores.summed(design.strata), design.stratum_weight)
    sums = totals(rows, scores.summed(()))
    return of_psus - design.stratum_weight.value * np.outer(sums, sums)


class _Strata(NamedTuple):
    """The strata that have rows in the sample, and their columns."""

    table: Table
    #: The number of PSUs in the sample, and in the source.
    used: Expr
    drawn: Expr
    least_fpc: Expr
    greatest_fpc: Expr

    @property
    def fraction(self) -> Expr:
        return where(self.greatest_fpc <= 1.0, self.greatest_fpc, self.drawn / self.greatest_fpc)


def _read_design(kind: Survey, sample: Sample) -> _Design:
    keys = _keys(sample.columns, kind.strata)
    psus = None if kind.psu is None else tuple(dict.fromkeys([*keys, *_keys(sample.columns, kind.psu)]))
    fpc = ZERO if kind.fpc is None else finite_or_null(sample.columns.number(col(kind.fpc)))
    strata = _count_psus(sample, keys, psus, fpc)

    faults = _faults(kind, strata)
    rank = call("least", strata.used, strata.drawn - 1.0)
    stratum_count, psu_count, max_rank, *faulty = totals(
        strata.table, [count(), sum_of(strata.used), sum_of(rank), *(count_if(fault.holds) for fault in faults)]
    )
    for fault, affected in zip(faults, faulty, strict=True):
        if affected:
            raise EconError(f"{fault.problem}{_where(kind, strata, fault.holds, int(affected))}. {fault.remedy}")

    stratum_weight = (1.0 - strata.fraction) / call("greatest", strata.drawn - 1.0, 1.0)
    weights = [stratum_weight * strata.drawn, stratum_weight]
    if keys:
        weights = [strata.table.lookup(weight) for weight in weights]
    else:
        weights = [lit(float(value)) for value in collect(strata.table, weights).row(0)]
    return _Design(
        strata=keys,
        psus=psus,
        psu_weight=weights[0],
        stratum_weight=weights[1],
        stratum_count=round(stratum_count),
        psu_count=round(psu_count),
        max_rank=round(max_rank),
    )


def _count_psus(sample: Sample, strata: tuple[Expr, ...], psus: tuple[Expr, ...] | None, fpc: Expr) -> _Strata:
    """A row of the source counts if its stratum and PSU are known, unless its frequency is zero."""
    is_counted = all_of(map(sample.columns.present, strata if psus is None else psus))
    if sample.repeats is not ONE:
        is_counted = is_counted & is_finite(sample.repeats) & (sample.repeats > 0.0)

    def by_stratum(rows: Table) -> tuple[Table, Expr]:
        if psus is None:
            return rows.group(*strata), sum_of(sample.repeats)
        return rows.group(*psus).group(*strata), count()

    in_source, size = by_stratum(sample.rows.filter(is_counted))
    in_sample, _ = by_stratum(sample.table)
    drawn = in_source.stage(size).lookup(size)
    least = min_of(fpc) if psus is None else min_of(min_of(fpc))
    greatest = max_of(fpc) if psus is None else max_of(max_of(fpc))
    table = in_sample.stage(size, drawn, least, greatest)
    return _Strata(table, used=size, drawn=drawn, least_fpc=least, greatest_fpc=greatest)


class _Fault(NamedTuple):
    holds: Expr
    problem: str
    remedy: str


def _faults(kind: Survey, strata: _Strata) -> list[_Fault]:
    """What can be wrong with a stratum."""
    lone_psu = _Fault(
        holds=(strata.drawn < 2.0) & (strata.fraction < 1.0),
        problem="There is only one PSU, and so no variance to estimate",
        remedy="Merge such a stratum with a similar one or, if its PSU was taken with certainty, give it an fpc of 1.",
    )
    if kind.fpc is None:
        return [lone_psu]
    meaning = "It must hold the stratum's sampling fraction, or else its number of PSUs in the population."
    least = strata.least_fpc
    greatest = strata.greatest_fpc
    return [
        _Fault(least < 0.0, f"The fpc {kind.fpc!r} is negative", meaning),
        _Fault(greatest - least > _FPC_ROUNDING * greatest, f"The fpc {kind.fpc!r} is not constant", meaning),
        _Fault(strata.fraction > 1.0, f"The fpc {kind.fpc!r} is over 1 but less than the PSUs sampled", meaning),
        lone_psu,
    ]


def _where(kind: Survey, strata: _Strata, holds: Expr, affected: int) -> str:
    """A clause that names one of the strata with a fault."""
    if kind.strata is None:
        return ""
    level = collect(strata.table.filter(holds), strata.table.keys, 1).row(0)
    others = f" and {affected - 1:,} more" if affected > 1 else ""
    return f", in stratum {', '.join(map(repr, level))} of {kind.strata!r}{others}"
