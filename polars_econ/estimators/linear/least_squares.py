"""Least squares: the one linear fit, which instruments, panels, GLS and `by=` all build on.

It works on the coordinates of a `Space`, where an estimator is a matrix H with β = H·y. For groups that are fitted
side by side, every array has a leading axis and the code is the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.absorb.projection import project
from polars_econ.absorb.space import Space
from polars_econ.aggregate.families import combination
from polars_econ.covariance.absorbed import nested_constants_rank
from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.effect_errors import EffectEquations
from polars_econ.covariance.sandwich import ratio, scaled
from polars_econ.covariance.scores import Deferred, LeastSquares, Regression, Scores, Ways
from polars_econ.covariance.sparse_meat import sparse_meat
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import DesignModel, Estimate, FittedEffect, Model, Predictor, weighting_of
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.prediction import fitted_effects, known_rows
from polars_econ.estimators.linear.statistics import Variation, fit_statistics, require_variation
from polars_econ.estimators.linear.terms import collinear_terms, require_rows, warn_of_collinear
from polars_econ.expr.tree import ONE, Array, Expr
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import independent_columns, left_inverse, transpose
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.partition import GroupIndex, Partition, PerGroup, per_group
from polars_econ.sample.sample import Sample

_FIXED = 1e-12  # a coefficient's error under restrictions, as a share of its error without: with less, they fix it


def ols(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
    # 1. The rows, the formula's columns, and their cross-products once the effects are absorbed
    design, space = prepare_linear(source, formula, options)
    # 2. The coefficients, from those sums alone
    model = least_squares(design, space)
    # 3. The covariance, the statistics of fit, and the result
    return summarise(model, kind, model.method)


def least_squares(design: Design, space: Space) -> LinearModel:
    """Least squares on the exogenous columns, dropping those that earlier ones or the effects explain."""
    places = np.flatnonzero(space.independent[: len(design.coding.exogenous)]).tolist()
    require_rows(design, space, len(places))
    warn_of_collinear(design, space, places)
    solution = solutions.ordinary(space.coordinates[:, places], outcome=space.coordinates[:, -1])
    return LinearModel(design, space, tuple(places), *solution)


def summarise(model: LinearModel, kind: Vcov, method: str, errors: Covariance | None = None) -> Estimate:
    """`errors` is the covariance of this kind, if it has been computed already."""
    variation = require_variation(model.design, model.space)
    errors = errors or covariance(kind, model.scores())
    return Results(model, method, variation, errors).estimate((), get_model=lambda: model)


@dataclass(frozen=True, eq=False)
class LinearModel(DesignModel):
    design: Design
    space: Space
    #: Where the terms stand in `design.columns`.
    places: tuple[int, ...]
    #: H, which gives the coefficients from the outcome's coordinates.
    influence: Array
    coef: Array
    #: y − Xβ, in coordinates.
    residual: Array
    #: R and q, if R·β = q is imposed.
    restrictions: tuple[Array, Array] | None = None

    # The sample and the terms

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    @property
    def partition(self) -> Partition:
        return Partition(self.sample)

    @property
    def method(self) -> str:
        if self.is_instrumented:
            return "2SLS"
        return "OLS" if self.sample.weight is ONE else "WLS"

    @property
    def is_instrumented(self) -> bool:
        return bool(self.design.coding.endogenous)

    @property
    def columns(self) -> list[Column]:
        every = self.design.columns
        return [every[j] for j in self.places]

    @property
    def is_estimated(self) -> Array:
        """For each term at `places`. Only groups keep a place for a term that they do not estimate."""
        return np.ones(len(self.places), dtype=bool)

    def collinear(self, group: GroupIndex) -> tuple[str, ...]:
        return collinear_terms(self.design, self.places)

    # The fit

    @property
    def regressors(self) -> Array:
        return self.space.coordinates[..., list(self.places)]

    @property
    def explained(self) -> Array:
        """The regressors as the scores use them: with instruments, their first-stage fits."""
        is_exogenous = np.arange(self.residual.shape[-1]) < self._exogenous_directions
        return self.regressors * is_exogenous[:, None]

    @property
    def _exogenous_directions(self) -> int:
        """How many directions the exogenous terms and the instruments span: they are the first ones."""
        coding = self.design.coding
        return int(self.space.independent[: len(coding.exogenous) + len(coding.instruments)].sum())

    @property
    def rank(self) -> PerGroup:
        restricted = len(self.restrictions[0]) if self.restrictions else 0
        return per_group(self.is_estimated.sum(axis=-1) - restricted + self.space.first.rank)

    @property
    def ssr(self) -> PerGroup:
        return per_group(np.square(self.residual).sum(axis=-1))

    @property
    def variance(self) -> PerGroup:
        return per_group(ratio(self.ssr, self.partition.nobs - self.rank))

    @cached_property
    def error(self) -> Expr:
        """Each row's residual."""
        return self.space.expr(self.residual)

    def statistics_of_fit(self, variation: Variation) -> dict[str, PerGroup]:
        has_effects = self.sample.effects is not None
        is_centred = self.design.formula.intercept or self.design.formula.absorbs_constant
        about_zero = variation.about_zero if has_effects else variation.within
        return fit_statistics(
            ssr=self.ssr,
            variation=variation.about_mean if is_centred else about_zero,
            within=variation.within if has_effects else math.nan,
            nobs=self.partition.nobs,
            rank=self.rank,
            centred=is_centred,
            log_weights=math.nan if self.is_instrumented else self.partition.log_precision,
        )

    # What a covariance needs

    def scores(self) -> Scores:
        """The weighted residual times each working column that the estimate depends on."""
        working = self.space.working
        from_working = transpose(self.space.to_working)
        bread = self.influence @ from_working
        to_terms = transpose(self.explained) @ from_working
        leading_axes = tuple(range(bread.ndim - 1))
        used = np.flatnonzero(bread.any(axis=leading_axes) | to_terms.any(axis=leading_axes))
        units = np.eye(len(working.columns))[used]
        weighted_error = self.sample.precision * self.error
        return Scores(
            self.sample,
            columns=Deferred(lambda: [weighted_error * working.combine(unit) for unit in units]),
            bread=bread[..., used],
            classical=scaled(self.influence, self.variance),
            to_terms=to_terms[..., used],
            rank=self.rank,
            least_squares=self._least_squares_theory(used),
        )

    def _least_squares_theory(self, used: Array) -> LeastSquares:
        """`used` are the working columns that have scores."""
        return LeastSquares(
            cluster_rank=self._cluster_rank,
            regression=Regression(self.space, self.residual, self.regressors, self.influence, self.is_instrumented),
            level_sums=lambda keys: self._level_sums(keys, used),
            sparse_meat=sparse_meat(self.sample, self.space.working, used, self.sample.precision * self.error),
        )

    def _cluster_rank(self, clusters: Ways) -> PerGroup:
        """K for clustered errors: the effects that are nested in the clusters count as one term."""
        return per_group(self.rank - np.maximum(self._nested_rank(clusters) - 1, 0))

    def _nested_rank(self, clusters: Ways) -> PerGroup:
        return nested_constants_rank(self.sample, self.space.first.rank, clusters)

    def _level_sums(self, keys: tuple[Expr, ...], used: Array) -> list[Expr] | None:
        """Scores summed in the levels of the largest effect, whose fits then need no look-up."""
        effects = self.sample.effects
        if effects is None or set(keys) != set(effects.major.exprs):
            return None
        working = self.space.working
        # Neither the residual nor the columns have yet lost their fits in the level.
        error = working.partial(self.space.to_working @ self.residual)
        columns = [working.partial(unit) for unit in np.eye(len(working.columns))[used]]
        return [working.within_levels.residual_product(error, column) for column in columns]

    # What one fit offers afterwards

    def predictor(self) -> Predictor:
        exprs = tuple(column.expr for column in self.columns)
        return Predictor(
            index=combination(exprs, self.coef),
            gradient=exprs,
            outcome=self.design.outcome.expr,
            effects=self._fitted_effects() if self.sample.effects else (),
            known=known_rows(self.design),
            columns=(*self.design.coding.exogenous, *self.design.coding.endogenous),
            panel=self.sample.timeline.settled_index,
            error_variance=self.variance / self.sample.precision,
            design=self.design,
        )

    def effect_equations(self) -> EffectEquations:
        columns = tuple(column.expr for column in self.columns)
        return EffectEquations(columns, score=self.error, curvature=ONE, dispersion=self.variance)

    def _fitted_effects(self) -> tuple[FittedEffect, ...]:
        """The effects of y − Xβ."""
        sample = self.sample
        first = self.space.first
        vector = np.zeros(len(first.columns))
        vector[list(self.places)] = -self.coef
        vector[-1] = 1.0
        if self.space.working is first:
            sample.verify()
            return fitted_effects(first, vector)
        # The columns lost digits when they were first summed, and so would a combination of their effects.
        remainder = combination(first.columns, vector)
        return fitted_effects(project(sample.table, [remainder], sample.weight, sample.effects), np.ones(1))

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        restricted = summarise(self._subject_to(matrix, target), estimate.errors.kind, estimate.method)
        return replace(
            restricted,
            formula=estimate.formula,
            weighting=estimate.weighting,
            collinear=estimate.collinear,
            notes=(*estimate.notes, f"Restricted: {text}."),
        )

    def _subject_to(self, matrix: Array, target: Array) -> LinearModel:
        """β − A·R′(R·A·R′)⁻¹(R·β − q), where A = H·H′."""
        contrasts = matrix @ self.influence
        scales = np.linalg.norm(np.abs(matrix) @ np.abs(self.influence), axis=1)
        if len(independent_columns(contrasts.T, scales=scales)) < len(matrix):
            raise EconError("These restrictions repeat or contradict each other, or ones already imposed. Drop some.")
        gain = self.influence @ left_inverse(contrasts.T).T
        change = -gain @ (matrix @ self.coef - target)
        influence = self.influence - gain @ contrasts
        influence[np.linalg.norm(influence, axis=1) < _FIXED * np.linalg.norm(self.influence, axis=1)] = 0
        if self.restrictions:
            earlier_matrix, earlier_target = self.restrictions
            matrix = np.vstack([earlier_matrix, matrix])
            target = np.append(earlier_target, target)
        return replace(
            self,
            influence=influence,
            coef=self.coef + change,
            residual=self.residual - self.regressors @ change,
            restrictions=(matrix, target),
        )


class Results:
    """What a linear model reports, computed at once for all its groups. `estimate` picks one fit's share."""

    def __init__(self, model: LinearModel, method: str, variation: Variation, errors: Covariance) -> None:
        self._model = model
        self._method = method
        self._errors = errors
        self._partition = model.partition
        self._names = np.array([column.name for column in model.columns], dtype=object)
        self._is_estimated = model.is_estimated
        self._nobs = np.asarray(self._partition.nobs)
        self._df_resid = self._nobs - model.rank
        stats = model.statistics_of_fit(variation)
        self._stat_names = list(stats)
        self._stat_values = np.stack(np.broadcast_arrays(*stats.values()), axis=-1)

    def estimate(self, group: GroupIndex, get_model: Callable[[], Model]) -> Estimate:
        design = self._model.design
        kept = self._is_estimated[group]
        stats = dict(zip(self._stat_names, self._stat_values[group].tolist(), strict=True))
        return Estimate(
            method=self._method,
            formula=design.formula.text,
            outcome=design.outcome.name,
            weighting=weighting_of(design.sample),
            terms=tuple(self._names[kept]),
            coef=self._model.coef[group][kept],
            covariance=self._errors.of_group(group[0], kept) if group else self._errors,
            collinear=self._model.collinear(group),
            base_terms=design.coding.base_terms,
            absorbed=self._partition.absorbed(group),
            nobs=int(self._nobs[group]),
            df_resid=int(self._df_resid[group]),
            dropped=self._partition.dropped(group),
            stats=stats,
            notes=("The fit is exact: every residual is zero.",) if stats["ssr"] == 0 else (),
            get_model=get_model,
        )
