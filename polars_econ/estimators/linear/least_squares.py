"""Estimators that are linear in the outcome: OLS, WLS, and the base of the instrumental-variable family.

They work on the coordinates of a `Space`, where each is a matrix H with β = H·y.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.space import Space
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.absorbed import nested_rank
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.sandwich import ratio
from polars_econ.covariance.scores import Deferred, LeastSquares, Regression, Scores, Ways
from polars_econ.covariance.sparse_meat import sparse_meat
from polars_econ.errors import EconError, after_dropping, listing, warn
from polars_econ.estimators.estimate import Estimate, FittedEffect, Model, Predictor, weighting_of
from polars_econ.expr.tree import ONE, Array, Expr, all_of, is_finite, sum_of, total
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import independent_columns, left_inverse
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample


@dataclass(frozen=True, eq=False)
class LinearModel(Model):
    design: Design
    space: Space
    #: Where the kept terms stand in `design.columns`.
    places: tuple[int, ...]
    influence: Array
    coef: Array
    #: y − Xβ, in coordinates.
    residual: Array
    restrictions: tuple[Array, Array] | None = None

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    @property
    def columns(self) -> list[Column]:
        every = self.design.columns
        return [every[j] for j in self.places]

    @property
    def regressors(self) -> Array:
        return self.space.coordinates[:, list(self.places)]

    @property
    def is_instrumented(self) -> bool:
        return bool(self.design.coding.endogenous)

    @property
    def explained(self) -> Array:
        """The regressors as the scores use them: with instruments, their first-stage fits."""
        return self.regressors * (np.arange(len(self.residual)) < instrument_count(self.design, self.space))[:, None]

    @property
    def rank(self) -> int:
        return len(self.places) - (len(self.restrictions[0]) if self.restrictions else 0) + self.space.first.rank

    @property
    def ssr(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def variance(self) -> float:
        return self.ssr / (self.sample.nobs - self.rank)

    @cached_property
    def error(self) -> Expr:
        """Each row's residual."""
        return self.space.expr(self.residual)

    def scores(self) -> Scores:
        space, sample = self.space, self.sample
        bread = self.influence @ space.to_working.T
        to_terms = self.explained.T @ space.to_working.T
        used = np.flatnonzero(bread.any(axis=0) | to_terms.any(axis=0))
        units, weighted = np.eye(bread.shape[1])[used], sample.precision * self.error
        return Scores(
            sample,
            Deferred(lambda: [weighted * space.working.combine(unit) for unit in units]),
            bread[:, used],
            classical=math.sqrt(self.variance) * self.influence,
            rank=self.rank,
            to_terms=to_terms[:, used],
            least_squares=LeastSquares(
                cluster_rank=self._cluster_rank,
                level_sums=lambda keys: self._level_sums(keys, used),
                sparse_meat=sparse_meat(sample, space.working, used, weighted),
                regression=Regression(space, self.residual, self.regressors, self.influence, self.is_instrumented),
            ),
        )

    def _level_sums(self, keys: tuple[Expr, ...], used: Array) -> list[Expr] | None:
        """Scores summed in the levels of the largest effect, whose means then need no look-up."""
        working, weight, effects = self.space.working, self.sample.weight, self.sample.effects
        if effects is None or set(keys) != set(effects.major.exprs):
            return None
        rough = weight * working.partial(self.space.to_working @ self.residual)
        mean = sum_of(rough) / sum_of(weight)
        partials = [working.partial(unit) for unit in np.eye(len(working.columns))[used]]
        return [sum_of(rough * column) - mean * sum_of(weight * column) for column in partials]

    def _cluster_rank(self, clusters: Ways) -> int:
        nested = nested_rank(self.sample, self.space.first.rank, clusters)
        return self.rank - max(nested - 1, 0)

    def predictor(self) -> Predictor:
        exprs, sample = [column.expr for column in self.columns], self.sample
        return Predictor(
            index=combination(exprs, self.coef),
            gradient=tuple(exprs),
            outcome=self.design.outcome.expr,
            effects=self._fitted_effects() if sample.effects else (),
            known=known_rows(self.design),
            columns=(*self.design.coding.exogenous, *self.design.coding.endogenous),
            panel=sample.timeline.settled_index,
            error_variance=self.variance / sample.precision,
        )

    def _fitted_effects(self) -> tuple[FittedEffect, ...]:
        first, sample = self.space.first, self.sample
        vector = np.zeros(len(first.columns))
        vector[list(self.places)], vector[-1] = -self.coef, 1.0
        if self.space.working is first:
            sample.verify()
            return fitted_effects(first, vector)
        left = combination(first.columns, vector)
        return fitted_effects(project(sample.table, [left], sample.weight, sample.effects), np.ones(1))

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        """β − A·R′(R·A·R′)⁻¹(R·β − q), where A = H·H′."""
        spread = (matrix @ self.influence).T
        scales = np.linalg.norm(np.abs(matrix) @ np.abs(self.influence), axis=1)
        if len(independent_columns(spread, scales=scales)) < len(matrix):
            raise EconError("These restrictions repeat or contradict each other, or ones already imposed. Drop some.")
        gain = self.influence @ left_inverse(spread).T
        change = -gain @ (matrix @ self.coef - target)
        influence = self.influence - gain @ spread.T
        influence[np.linalg.norm(influence, axis=1) < 1e-12 * np.linalg.norm(self.influence, axis=1)] = 0
        if self.restrictions:
            matrix, target = np.vstack([self.restrictions[0], matrix]), np.append(self.restrictions[1], target)
        residual = self.residual - self.regressors @ change
        model = replace(
            self, influence=influence, coef=self.coef + change, residual=residual, restrictions=(matrix, target)
        )
        restricted = summarise(model, estimate.errors.kind, estimate.method)
        notes = (*estimate.notes, f"Restricted: {text}.")
        return replace(
            restricted,
            formula=estimate.formula,
            collinear=estimate.collinear,
            weighting=estimate.weighting,
            notes=notes,
        )


def known_rows(design: Design) -> Expr:
    """True where a row has what a prediction needs."""
    factors = (factor for term in (*design.formula.terms, *design.formula.endogenous) for factor in term)
    return all_of([design.coding.seen, is_finite(total(abs(f.value) for f in factors if f.value is not None))])


def fitted_effects(projection: Projection, vector: Array) -> tuple[FittedEffect, ...]:
    """The effects' coefficients for the combination `vector` of the projected columns, in the formula's order."""
    assert projection.effects and projection.levels
    major = projection.effects.major
    found = {major: FittedEffect(major.key, projection.levels, projection.major_effect(vector))}
    for minor in projection.minors:
        found[minor.effect] = FittedEffect(minor.effect.key, minor.table, minor.value(vector), minor.labels)
    return tuple(found[effect] for effect in projection.effects.all)


def instrument_count(design: Design, space: Space) -> int:
    """How many directions the exogenous regressors and instruments span: they are the first ones."""
    return int(space.independent[: len(design.coding.exogenous) + len(design.coding.instruments)].sum())


def ols(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
    design, space = prepare_linear(source, formula, options)
    return summarise(least_squares(design, space), kind, "OLS" if design.sample.weight is ONE else "WLS")


def least_squares(design: Design, space: Space) -> LinearModel:
    """Least squares on the exogenous columns, dropping those that earlier ones or the effects explain."""
    places = tuple(np.flatnonzero(space.independent[: len(design.coding.exogenous)]).tolist())
    require_rows(design, space, len(places))
    influence = left_inverse(space.coordinates[:, list(places)])
    outcome = space.coordinates[:, -1]
    residual = np.where(np.arange(len(outcome)) < len(places), 0.0, outcome)
    warn_of_collinear(design, space, places)
    coef = solve_upper(space.coordinates[: len(places), list(places)], outcome[: len(places), None])[:, 0]
    return LinearModel(design, space, places, influence, coef, residual)


def require_rows(design: Design, space: Space, terms: int) -> None:
    absorbed, asked = space.first.rank, len(design.coding.exogenous) + len(design.coding.endogenous)
    if design.sample.nobs <= terms + absorbed:
        effects = f" and {absorbed:,} absorbed levels" if absorbed else ""
        raise EconError(
            f"Too few rows: {design.sample.nobs:,} observations for {asked:,} terms{effects} leave no degrees of "
            f"freedom{after_dropping(design.sample.dropped)}. Use fewer terms or more rows."
        )
    if not terms and not absorbed:
        raise EconError("The model has no term that can be estimated. Add a regressor or the intercept.")


def collinear_terms(design: Design, places: Sequence[int]) -> tuple[str, ...]:
    instruments = range(len(design.coding.exogenous), len(design.coding.exogenous) + len(design.coding.instruments))
    skipped = {*places, *instruments}
    return tuple(column.name for j, column in enumerate(design.columns[:-1]) if j not in skipped)


def warn_of_collinear(design: Design, space: Space, places: Sequence[int]) -> None:
    if names := collinear_terms(design, places):
        others = "the absorbed effects and earlier terms" if design.sample.effects else "earlier terms"
        warn(f"Dropped as collinear with {others}: {listing(names)}.")
    columns, schema = design.columns, design.sample.columns
    left = dict(
        zip(np.flatnonzero(space.independent), np.abs(np.diag(space.coordinates[:, space.independent])), strict=True)
    )
    tiny = [columns[j] for j in places if 0 < left.get(j, 0) < 2e-7 * space.first.raw_gram[j, j] ** 0.5]
    if doubtful := [column.name for column in tiny if schema.reads_float32(column.expr)]:
        warn(
            f"{listing(doubtful)} differs from earlier terms by no more than Float32's rounding. If it is collinear "
            "with them, as shares that sum to one are, its coefficient and theirs mean nothing: drop it."
        )


def outcome_variation(design: Design, space: Space) -> float:
    """Σ w (y − ȳ)². Raises if the outcome does not vary."""
    sample, (name, outcome) = design.sample, design.outcome
    squares, (weight, linear) = space.first.raw_gram[-1, -1], sample.sums(sample.weight, sample.weight * outcome)
    variation = squares - linear**2 / weight
    if variation < 1e-4 * squares:
        centred = outcome - linear / weight
        linear, variation = sums(sample.table, [sample.weight * centred, sample.weight * centred * centred])
        variation -= linear**2 / weight
    if variation <= 1e-27 * squares:
        raise EconError(f"The outcome {name!r} is constant in the sample, so there is nothing to explain. Check it.")
    if sample.effects and np.square(space.coordinates[:, -1]).sum() <= 1e-25 * squares:
        raise EconError(f"The outcome {name!r} is constant within the absorbed effects. Absorb fewer.")
    return float(variation)


def fit_statistics(
    ssr: Any, variation: Any, within: Any, nobs: Any, rank: Any, centred: bool, log_weights: Any
) -> dict[str, Any]:
    """Each argument may be an array with a value for each group."""
    with np.errstate(divide="ignore", invalid="ignore"):
        loglik = -nobs / 2 * (np.log(2 * math.pi * ssr / nobs) + 1) + log_weights / 2
    variance = ratio(ssr, nobs - rank)
    return {
        "r2": 1 - ratio(ssr, variation),
        "adj_r2": 1 - variance * ratio(nobs - centred, variation),
        "r2_within": 1 - ratio(ssr, within),
        "sigma": np.sqrt(variance),
        "ssr": ssr,
        "loglik": loglik,
        "aic": 2 * rank - 2 * loglik,
        "bic": np.log(np.maximum(nobs, 1)) * rank - 2 * loglik,
    }


def fit_notes(ssr: float) -> tuple[str, ...]:
    return ("The fit is exact: every residual is zero.",) if ssr == 0 else ()


def summarise(model: LinearModel, kind: Vcov, method: str, errors: Covariance | None = None) -> Estimate:
    """`errors` is the covariance of this kind, if it has been computed already."""
    design, space, sample = model.design, model.space, model.sample
    centred = design.formula.intercept or sample.effects is not None
    variation, outcome = outcome_variation(design, space), space.coordinates[:, -1]
    stats = fit_statistics(
        model.ssr,
        variation if centred else outcome @ outcome,
        outcome @ outcome if sample.effects else math.nan,
        sample.nobs,
        model.rank,
        centred,
        math.nan if model.is_instrumented else sample.log_precision,
    )
    return Estimate(
        method=method,
        formula=design.formula.text,
        outcome=design.outcome.name,
        terms=tuple(column.name for column in model.columns),
        coef=model.coef,
        covariance=errors or covariance(kind, model.scores()),
        nobs=sample.nobs,
        df_resid=sample.nobs - model.rank,
        stats={name: float(value) for name, value in stats.items()},
        dropped=sample.dropped,
        get_model=lambda: model,
        collinear=collinear_terms(design, model.places),
        absorbed={effect.key.name: effect.count for effect in sample.effects.all} if sample.effects else {},
        weighting=weighting_of(sample),
        notes=fit_notes(model.ssr),
        base_terms=design.coding.base_terms,
    )
