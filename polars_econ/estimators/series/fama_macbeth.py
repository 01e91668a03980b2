"""Fama and MacBeth's estimator: least squares in each period, side by side, and then the mean over periods."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.absorb.group_space import build_group_space
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.kinds import FamaMacBeth, Vcov
from polars_econ.covariance.sandwich import ratio
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import DesignModel, Estimate, Predictor, weighting_of
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.prediction import linear_predictor
from polars_econ.estimators.linear.statistics import measure_variation
from polars_econ.estimators.series.plain import require_plain
from polars_econ.expr.tree import Array, col
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import square_root
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.partition import GroupPartition
from polars_econ.sample.row_filter import Tally
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

_CONSTANT = 1e-26  # a period's outcome varies by rounding alone, below this share of its squares about zero


@dataclass(frozen=True, eq=False)
class FamaMacBethModel(DesignModel):
    sample: Sample
    design: Design
    coef: Array

    def scores(self) -> Scores:
        raise EconError("Fama–MacBeth errors come from the periods' estimates. To change them, fit again with lags=.")

    def predictor(self) -> Predictor:
        return linear_predictor(self.design, [column.name for column in self.design.coding.exogenous], self.coef)


class _CrossSections(NamedTuple):
    """Each period's fit, in the order of time."""

    coef: Array
    r2: Array
    has_full_rank: Array


def fama_macbeth(source: Source, formula: Formula, options: Options, kind: Vcov, *, lags: int) -> Estimate:
    require_plain("fama_macbeth", formula)
    builder = sample_builder(source, formula, options)
    design = design_on(builder.survey(), formula)
    sample = design.sample

    partition = _by_period(builder, design, needs_distances=lags > 0)
    fits = _fit_periods(design, partition)
    used = fits.has_full_rank
    _require_two_periods(used, options)

    assert partition.groups.levels is not None
    periods = partition.groups.levels.to_series().to_numpy()[used] if lags else np.arange(used.sum())
    coef = fits.coef[used].mean(axis=0)
    r2 = fits.r2[used & np.isfinite(fits.r2)]
    nobs = int(partition.nobs[used].sum())
    skipped_rows = sum(tally.kept for tally, is_used in zip(partition.tallies, used, strict=True) if not is_used)
    skipped_note = f"Periods skipped for too few rows or a collinear term: {(~used).sum():,} of {len(used):,}."
    model = FamaMacBethModel(sample, design, coef)
    return Estimate(
        method="Fama–MacBeth",
        formula=formula.text,
        outcome=design.outcome.name,
        weighting=weighting_of(sample),
        terms=tuple(column.name for column in design.coding.exogenous),
        coef=coef,
        covariance=_covariance_of_mean(fits.coef[used] - coef, periods, FamaMacBeth(lags, time=options.index.time)),
        base_terms=design.coding.base_terms,
        nobs=nobs,
        df_resid=len(periods) - 1,
        dropped={**sample.dropped, "skipped_period": skipped_rows} if skipped_rows else sample.dropped,
        stats={"n_periods": len(periods), "r2": float(r2.mean()) if len(r2) else math.nan},
        notes=(skipped_note,) if skipped_rows else (),
        get_model=lambda: model,
    )


def _by_period(builder: SampleBuilder, design: Design, *, needs_distances: bool) -> GroupPartition:
    """Without lags or `every`, times are only labels: they may be text, and their spacing does not matter."""
    sample = design.sample
    index = sample.timeline.index
    assert index.time is not None
    is_numbered = needs_distances or index.every is not None
    key = sample.timeline.period if is_numbered else sample.columns.level(col(index.time))
    levels = collect(sample.table.group(key), [key])
    groups = Groups((key,), levels.sort(levels.columns))
    tallies = totals(builder.rows.filter(builder.valid), builder.counts(builder.valid), groups)
    return GroupPartition(sample, groups, list(map(Tally.of, tallies)), design.outcome.expr)


def _fit_periods(design: Design, partition: GroupPartition) -> _CrossSections:
    space = build_group_space(partition, design.columns)
    solution = solutions.ordinary(space.coordinates[..., :-1], outcome=space.coordinates[..., -1])
    variation = measure_variation(design, space, partition)
    to_explain = variation.about_mean if design.formula.intercept else variation.about_zero
    to_explain = np.where(to_explain > _CONSTANT * variation.about_zero, to_explain, np.nan)
    return _CrossSections(
        coef=solution.coef,
        r2=1 - ratio(np.square(solution.residual).sum(axis=-1), to_explain),
        has_full_rank=np.asarray(space.independent[:, :-1].all(axis=1)),
    )


def _require_two_periods(has_full_rank: Array, options: Options) -> None:
    if has_full_rank.sum() < 2:
        raise EconError(
            f"fama_macbeth() needs two periods in which every term can be estimated, and {has_full_rank.sum()} of the "
            f"{len(has_full_rank):,} in {options.index.time!r} are. A period needs a row for each term, and every "
            "level of a category. Remove any term that is constant within periods, such as a market return."
        )


def _covariance_of_mean(deviations: Array, periods: Array, kind: FamaMacBeth) -> Covariance:
    """Bartlett weights, by the distance in periods. Estimates within `lags` periods are within as many rows."""
    count = len(periods)
    lags = kind.lags or 0
    meat = deviations.T @ deviations
    for shift in range(1, min(lags, count - 1) + 1):
        weights = np.maximum(1 - (periods[shift:] - periods[:-shift]) / (lags + 1), 0)
        lagged = (deviations[shift:].T * weights) @ deviations[:-shift]
        meat += lagged + lagged.T
    kernel = f"bartlett kernel, lags: {lags:,}, " if lags else ""
    return Covariance(
        kind,
        root=square_root(meat / (count * (count - 1))),
        df=np.asarray(count - 1.0),
        description=f"Fama–MacBeth, {kernel}periods: {count:,}",
    )
