"""Ridge, the lasso and the elastic net. Everything, cross-validation included, comes from Gram matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, prepare
from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import DesignModel, Estimate, Predictor
from polars_econ.estimators.linear.prediction import linear_predictor
from polars_econ.estimators.penalised.cross_validation import CrossValidation, candidate_penalties, cross_validate
from polars_econ.estimators.penalised.moments import Moments, sum_by_fold
from polars_econ.estimators.robust.regressors import require_plain
from polars_econ.expr.tree import Array
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Key
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.folds import Folds
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

NO_ERRORS = (
    "Shrinkage biases the coefficients by an unknown amount, so no standard errors are reported: "
    "intervals built on them would not cover."
)
_SINGULAR = 1e11  # the condition number of the standardised Gram matrix


class Penalty(NamedTuple):
    """`size` is None to choose it from `folds` folds."""

    size: float | None
    l1_ratio: float
    folds: int
    seed: int


@dataclass(frozen=True, eq=False)
class PenalisedModel(DesignModel):
    design: Design
    columns: list[Column]
    coef: Array
    validation: CrossValidation | None
    #: The coefficients at each penalty that was tried.
    coef_path: Array

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    def scores(self) -> Scores:
        raise EconError(NO_ERRORS)

    def predictor(self) -> Predictor:
        return linear_predictor(self.design, [column.name for column in self.columns], self.coef)

    def path(self, estimate: Estimate) -> DataFrame:
        if self.validation is None:
            raise EconError("path() lists the penalties that cross-validation tried. Fit again without penalty=.")
        slopes = self.coef_path[:, 1:] if self.design.formula.intercept else self.coef_path
        leading = {
            "penalty": self.validation.penalties,
            "cv_error": self.validation.errors,
            "cv_std_error": self.validation.std_errors,
            "n_nonzero": np.count_nonzero(slopes, axis=1),
        }
        names = [f"`{term}`" if term in leading else term for term in estimate.terms]
        return frame_of(leading | dict(zip(names, self.coef_path.T, strict=True)))


def penalised(
    source: Source, formula: Formula, options: Options, kind: Vcov, method: str, penalty: Penalty
) -> Estimate:
    """`kind` serves only to name the clusters that the folds follow."""
    require_plain(method, formula)

    # The sample. So few scans follow that a copy of its rows would cost memory and save no time.
    design = prepare(source, formula, replace(options, many_passes=False))
    sample = design.sample
    columns = design.columns[1:] if formula.intercept else design.columns

    # The sums, by fold if the penalty is to be chosen
    cluster = sample.columns.key(kind.cluster_columns[0]) if kind.cluster_columns else None
    folds = None
    if penalty.size is None:
        folds = Folds(sample, [column.expr for column in columns], penalty.folds, penalty.seed, cluster)
    sums = sum_by_fold(design, columns, folds)
    regressors = _varying_regressors(design, columns[:-1], sums.varies)
    constant = tuple(column.name for column in compress(columns, ~sums.varies))
    sums = sums.of_varying_columns()
    whole = Moments(sums.grams.sum(axis=0), formula.intercept)

    # The penalty
    if penalty.size is None:
        penalties = candidate_penalties(whole, penalty.l1_ratio, sample.nobs)
        by_fold = [Moments(gram, formula.intercept) for gram in sums.grams]
        validation = cross_validate(whole, by_fold, penalties, penalty.l1_ratio)
        best = validation.best
    else:
        if penalty.size == 0 and np.linalg.cond(whole.standardised().gram) > _SINGULAR:
            raise EconError("With penalty=0 these terms are collinear. Give a positive penalty, or use reg().")
        penalties = np.array([penalty.size])
        validation = None
        best = 0

    # The coefficients
    shifted_path = whole.solve(penalties, penalty.l1_ratio)
    coef_path = sums.unshifted(shifted_path) if formula.intercept else shifted_path[:, 1:]
    terms = [design.columns[0], *regressors] if formula.intercept else regressors
    model = PenalisedModel(design, terms, coef_path[best], validation, coef_path)

    # The result
    nonzero = int(np.count_nonzero(shifted_path[best, 1:]))
    stats = {
        "penalty": float(penalties[best]),
        "l1_ratio": penalty.l1_ratio,
        "n_nonzero": nonzero,
        "r2": float(1 - whole.ssr(shifted_path)[best] / whole.outcome_variation),
    }
    notes = [NO_ERRORS]
    if validation is not None:
        stats |= {"cv_error": float(validation.errors[best]), "penalty_1se": validation.penalty_1se}
        notes.append(_choice_note(penalty, cluster, is_smallest=best == len(penalties) - 1))
    return Estimate(
        method={0.0: "Ridge", 1.0: "Lasso"}.get(penalty.l1_ratio, "Elastic net"),
        formula=formula.text,
        outcome=design.outcome.name,
        terms=tuple(column.name for column in terms),
        coef=model.coef,
        covariance=None,
        collinear=constant,
        base_terms=design.coding.base_terms,
        nobs=sample.nobs,
        df_resid=max(sample.nobs - nonzero - int(formula.intercept), 0),
        dropped=sample.dropped,
        stats=stats,
        notes=tuple(notes),
        get_model=lambda: model,
    )


def _varying_regressors(design: Design, regressors: list[Column], varies: Array) -> list[Column]:
    """Only these can be standardised. `varies` has an entry for each regressor, and then the outcome's."""
    if not varies[-1]:
        raise EconError(f"The outcome {design.outcome.name!r} is constant in the sample, so there is nothing to fit.")
    constant = [column.name for column in compress(regressors, ~varies)]
    if len(constant) == len(regressors):
        raise EconError("The model has no regressor that varies, so there is nothing to shrink. Add one.")
    if constant and not design.formula.intercept:
        raise EconError(f"{listing(constant)} is constant, and so cannot be scaled. Use the formula's intercept.")
    if constant:
        warn(f"Dropped as collinear with the intercept: {listing(constant)}.", is_in_result=True)
    return list(compress(regressors, varies))


def _choice_note(penalty: Penalty, cluster: Key | None, *, is_smallest: bool) -> str:
    by = f" by {cluster.name}" if cluster else ""
    edge = ", and is the smallest tried" if is_smallest else ""
    return f"The penalty has the least error in {penalty.folds} folds{by} (seed {penalty.seed}){edge}."
