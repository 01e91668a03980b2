"""Ridge, the lasso and the elastic net. Everything, cross-validation included, comes from Gram matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, prepare
from polars_econ.absorb.space import check_sizes
from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.linear.least_squares import known_rows
from polars_econ.estimators.robust.regressors import require_plain
from polars_econ.expr.tree import ONE, Array, Expr
from polars_econ.formula.coding import INTERCEPT, Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.elastic_net import penalty_path
from polars_econ.plan.tables import Source
from polars_econ.sample.folds import Folds
from polars_econ.sample.selection import Options, Sample

NO_ERRORS = (
    "Shrinkage biases the coefficients by an unknown amount, so no standard errors are reported: "
    "intervals built on them would not cover."
)
_PENALTIES = 100
_RIDGE_PENALTIES = (1e3, 1e-5)
_SLIGHT_SHRINKAGE = 1e-3  # the share of a slope that a ridge penalty of this size takes
_CANCELLED = 1e-5  # a column whose variance is a smaller share of its mean square is centred and summed again
_CONSTANT = 1e-27


class Penalty(NamedTuple):
    """`size` is None to choose it from `folds` folds."""

    size: float | None
    l1_ratio: float
    folds: int
    seed: int


class Path(NamedTuple):
    penalties: Array
    errors: Array
    error_spread: Array
    coef: Array


@dataclass(frozen=True, eq=False)
class PenalisedModel(Model):
    design: Design
    columns: list[Column]
    coef: Array
    tried: Path | None

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    def scores(self) -> Scores:
        raise EconError(NO_ERRORS)

    def predictor(self) -> Predictor:
        exprs = [column.expr for column in self.columns]
        return Predictor(
            index=combination(exprs, self.coef),
            gradient=tuple(exprs),
            outcome=self.design.outcome.expr,
            known=known_rows(self.design),
            columns=self.design.coding.exogenous,
            panel=self.sample.timeline.settled_index,
        )

    def path(self, estimate: Estimate) -> DataFrame:
        if self.tried is None:
            raise EconError("path() lists the penalties that cross-validation tried. Fit again without penalty=.")
        penalties, errors, spread, coef = self.tried
        nonzero = np.count_nonzero(coef[:, self.design.formula.intercept :], axis=1)
        own = {"penalty": penalties, "cv_error": errors, "cv_std_error": spread, "n_nonzero": nonzero}
        names = [f"`{term}`" if term in own else term for term in estimate.terms]
        return frame_of(own | dict(zip(names, coef.T, strict=True)))


def _centred(moments: Array) -> Array:
    """Covariances, from the Gram matrix of a constant and the columns."""
    means = moments[0, 1:] / moments[0, 0]
    return moments[1:, 1:] / moments[0, 0] - np.outer(means, means)


def _standardised(moments: Array, intercept: bool) -> tuple[Array, Array, Array]:
    """The Gram matrix and outcome products of the regressors over their deviations, and one over those deviations."""
    centred = _centred(moments)
    variances = np.diag(centred)[:-1]
    varies = variances > 1e-13 * np.diag(moments)[1:-1] / moments[0, 0]
    inverse = varies / np.sqrt(np.where(varies, variances, 1.0))
    products = centred if intercept else moments[1:, 1:] / moments[0, 0]
    return products[:-1, :-1] * np.outer(inverse, inverse), products[:-1, -1] * inverse, inverse


def _solve(moments: Array, intercept: bool, penalties: Array, l1_ratio: float) -> Array:
    """For each penalty, the vector over (constant, regressors, outcome) that gives minus the residual."""
    matrix, pull, inverse = _standardised(moments, intercept)
    slopes = penalty_path(matrix, pull, penalties, l1_ratio) * inverse
    constants = (moments[0, -1] - slopes @ moments[0, 1:-1]) / moments[0, 0] * intercept
    return np.column_stack([constants, slopes, -np.ones(len(slopes))])


def _squares(vectors: Array, moments: Array) -> Array:
    return np.maximum(((vectors @ moments) * vectors).sum(axis=-1), 0.0)


def _candidates(moments: Array, intercept: bool, l1_ratio: float, nobs: int) -> Array:
    if l1_ratio == 0:
        return np.geomspace(*_RIDGE_PENALTIES, _PENALTIES)
    pull = _standardised(moments, intercept)[1]
    largest = float(np.abs(pull).max()) or 1.0
    smallest = largest * (1e-4 if nobs > len(pull) else 1e-2)
    penalties = np.geomspace(largest / l1_ratio, smallest, _PENALTIES)
    if smallest * (1 - l1_ratio) <= _SLIGHT_SHRINKAGE:
        return penalties
    # The lasso's part is in the outcome's units and the ridge's part has none, so it needs its own range.
    return np.append(penalties, np.geomspace(smallest, _RIDGE_PENALTIES[1], _PENALTIES + 1)[1:])


def _cross_validate(by_fold: Array, intercept: bool, penalties: Array, l1_ratio: float) -> tuple[Array, Array]:
    """The mean squared error out of fold, and its standard error."""
    by_fold = by_fold[by_fold[:, 0, 0] > 0]
    if len(by_fold) < 2:
        raise EconError("Every row fell in one fold. Try another seed=, or give penalty=.")
    whole, weights = by_fold.sum(axis=0), by_fold[:, 0, 0]
    errors = np.array([_squares(_solve(whole - own, intercept, penalties, l1_ratio), own) for own in by_fold])
    errors /= weights[:, None]
    mean = np.average(errors, axis=0, weights=weights)
    return mean, np.sqrt(np.average((errors - mean) ** 2, axis=0, weights=weights) / (len(by_fold) - 1))


def _sum_moments(design: Design, columns: list[Column], folds: Folds | None) -> tuple[Array, Array, Array]:
    """Each fold's Gram matrix of a constant and the columns less their shifts; the shifts; and which columns vary."""
    sample, exprs = design.sample, [column.expr for column in columns]

    def scan(exprs: list[Expr]) -> Array:
        return folds.grams([ONE, *exprs]) if folds else gram(sample.table, [ONE, *exprs], sample.weight)[None]

    by_fold = scan(exprs)
    whole = by_fold.sum(axis=0)
    check_sizes(sample.table, columns, np.diag(whole)[1:])
    squares, variances = np.diag(whole)[1:] / whole[0, 0], np.diag(_centred(whole))
    if not design.formula.intercept:
        return by_fold, np.zeros(len(exprs)), variances > 1e-13 * squares
    shifts = np.where(variances < _CANCELLED * squares, whole[0, 1:] / whole[0, 0], 0.0)
    if shifts.any():
        by_fold = scan([expr - shift for expr, shift in zip(exprs, shifts, strict=True)])
        variances = np.diag(_centred(by_fold.sum(axis=0)))
    return by_fold, shifts, variances > _CONSTANT * squares


def _check_variation(design: Design, terms: list[Column], varies: Array) -> tuple[str, ...]:
    """The names of the regressors to drop."""
    if not varies[-1]:
        raise EconError(f"The outcome {design.outcome.name!r} is constant in the sample, so there is nothing to fit.")
    constant = tuple(column.name for column, flag in zip(terms, varies, strict=False) if not flag)
    if len(constant) == len(terms):
        raise EconError("The model has no regressor that varies, so there is nothing to shrink. Add one.")
    if constant and not design.formula.intercept:
        raise EconError(f"{listing(constant)} is constant, and so cannot be scaled. Use the formula's intercept.")
    if constant:
        warn(f"Dropped as collinear with the intercept: {listing(constant)}.")
    return constant


def penalised(
    source: Source, formula: Formula, options: Options, kind: Vcov, method: str, penalty: Penalty
) -> Estimate:
    """`kind` serves only to name the clusters that the folds follow."""
    require_plain(method, formula)
    design, intercept, l1_ratio = prepare(source, formula, options), formula.intercept, penalty.l1_ratio
    sample, columns = design.sample, design.columns[intercept:]
    cluster = sample.columns.key(kind.cluster_columns[0]) if kind.cluster_columns else None
    folds = None
    if penalty.size is None:
        folds = Folds(sample, [column.expr for column in columns], penalty.folds, penalty.seed, cluster)
    by_fold, shifts, varies = _sum_moments(design, columns, folds)
    constant = _check_variation(design, columns[:-1], varies)
    kept = np.flatnonzero([True, *varies])
    by_fold, shifts = by_fold[:, kept][:, :, kept], shifts[varies]
    whole = by_fold.sum(axis=0)
    if penalty.size == 0 and np.linalg.cond(_standardised(whole, intercept)[0]) > 1e11:
        raise EconError("With penalty=0 these terms are collinear. Give a positive penalty, or use reg().")

    penalties = np.array([penalty.size]) if folds is None else _candidates(whole, intercept, l1_ratio, sample.nobs)
    vectors = _solve(whole, intercept, penalties, l1_ratio)
    coef = np.column_stack([vectors[:, 0] - vectors[:, 1:] @ shifts, vectors[:, 1:-1]])[:, 1 - intercept :]
    best, tried, notes, chosen = 0, None, [NO_ERRORS], {}
    if folds is not None:
        tried = Path(penalties, *_cross_validate(by_fold, intercept, penalties, l1_ratio), coef)
        best = int(tried.errors.argmin())
        within = tried.errors <= tried.errors[best] + tried.error_spread[best]
        chosen = {"cv_error": float(tried.errors[best]), "penalty_1se": float(penalties[within][0])}
        by = f" by {cluster.name}" if cluster else ""
        edge = ", and is the smallest tried" * (best == len(penalties) - 1)
        notes.append(f"The penalty has the least error in {penalty.folds} folds{by} (seed {penalty.seed}){edge}.")

    variation = whole[0, 0] * _centred(whole)[-1, -1] if intercept else whole[-1, -1]
    nonzero = int(np.count_nonzero(vectors[best, 1:-1]))
    stats = {"penalty": float(penalties[best]), "l1_ratio": l1_ratio, "n_nonzero": nonzero}
    stats |= {"r2": float(1 - _squares(vectors[best], whole) / variation), **chosen}
    terms = [Column(INTERCEPT, ONE)] * intercept + [columns[j - 1] for j in kept[1:-1]]
    model = PenalisedModel(design, terms, coef[best], tried)
    return Estimate(
        method="Ridge" if l1_ratio == 0 else "Lasso" if l1_ratio == 1 else "Elastic net",
        formula=formula.text,
        outcome=design.outcome.name,
        terms=tuple(column.name for column in terms),
        coef=model.coef,
        covariance=None,
        nobs=sample.nobs,
        df_resid=max(sample.nobs - nonzero - intercept, 0),
        stats=stats,
        dropped=sample.dropped,
        get_model=lambda: model,
        collinear=constant,
        notes=tuple(notes),
        base_terms=design.coding.base_terms,
    )
