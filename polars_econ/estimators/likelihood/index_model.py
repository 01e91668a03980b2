"""Fit any `Likelihood`: several linear indices, and further parameters. Absorbing effects takes a `GlmFamily`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.absorb.design import Design, design_on
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.likelihood.base import Likelihood
from polars_econ.estimators.likelihood.maximum import Maximum, maximise_rows
from polars_econ.estimators.likelihood.outcome import checked_sample
from polars_econ.estimators.likelihood.specification import Specification, specify
from polars_econ.estimators.likelihood.statistics import (
    information_criteria,
    misweighted_notes,
    require_rows,
    warn_of_collinear,
)
from polars_econ.estimators.linear.prediction import known_rows
from polars_econ.estimators.mean_function import LinearIndex, MeanFunction
from polars_econ.expr.row_functions import Expansion, Symbolic
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, is_finite, param, substitute, walk, where
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.optimise import NoOptimum
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

#: Evaluations. From its own start, a model that has a maximum takes about ten, and one near a limit some more.
PATIENCE = 60


@dataclass(frozen=True, eq=False)
class IndexModel(Model):
    sample: Sample
    specification: Specification
    maximum: Maximum

    def reported(self) -> tuple[Array, Array]:
        """The coefficients and then the parameters on their own scales, and their derivatives in those searched."""
        spec = self.specification
        values, slopes, _ = self._expand([*spec.coefficients, *spec.row.parameters])
        return np.array([value.value for value in values]), np.array([[s.value for s in row] for row in slopes])

    def scores(self) -> Scores:
        size = len(self.specification.terms)
        _, jacobian = self.reported()
        searched = self.maximum.scores()
        assert searched.classical is not None
        return replace(
            searched,
            bread=jacobian[:size] @ searched.bread,
            classical=jacobian[:size] @ searched.classical,
            to_terms=np.linalg.solve(jacobian.T, self.maximum.optimum.to_terms)[:size],
        )

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        """Every covariance is that of all the parameters jointly."""
        require_plain_terms(estimate.method, self.specification.design.formula, kind)
        size = len(estimate.terms)
        values, jacobian = self.reported()
        joint = self.maximum.covariance(kind).mapped(lambda root: jacobian @ root)
        stats = dict(estimate.stats)
        names = [parameter.name for parameter in self.specification.parameters if not parameter.is_term]
        for name, value, error in zip(names, values[size:].tolist(), joint.errors[size:].tolist(), strict=True):
            stats |= {name: value, f"{name}_se": error}
        return replace(estimate, covariance=joint.mapped(lambda root: root[:size]), stats=stats)

    def predictor(self) -> Predictor:
        """An interval is that of the first index, passed through the mean. So the mean must depend on nothing else."""
        spec = self.specification
        row = spec.row
        (index,), (slopes,), _ = self._expand([row.index])
        predictor = Predictor(
            index=index,
            known=known_rows(spec.design) & is_finite(spec.offset),
            columns=spec.design.coding.exogenous if len(row.indices) == 1 else (),
            panel=self.sample.timeline.settled_index,
        )
        mean = spec.likelihood.mean(replace(row, indices=[INDEX, *row.indices[1:]]))
        if isinstance(mean, Mapping):
            chances = substitute(list(mean.values()), self._fitted)
            return replace(predictor, probabilities=dict(zip(mean, chances, strict=True)))
        has_intervals = self._fitted.keys().isdisjoint(walk([mean]))
        return replace(
            predictor,
            gradient=tuple(slopes[: len(spec.terms)]) if has_intervals else (),
            outcome=row.outcome,
            response=substitute([mean], self._fitted)[0],
        )

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        """In the parameters that were searched, each of the further ones being an index of its own."""
        spec = self.specification
        fitted = self._fitted
        indices = [
            LinearIndex(param(f"index {k}"), index.columns, np.array([fitted[symbol] for symbol in index.symbols]))
            for k, index in enumerate(spec.indices)
        ]
        indices[0] = indices[0]._replace(offset=spec.offset)
        mean = spec.likelihood.mean(replace(spec.row, indices=[index.symbol for index in indices]))
        for parameter in spec.parameters:
            indices.append(LinearIndex(parameter.symbol, [Column("", ONE)], np.array([fitted[parameter.symbol]])))
        means: dict[str | None, Expr] = dict(mean.items()) if isinstance(mean, Mapping) else {None: mean}
        return MeanFunction(spec.design, indices, means, self.maximum.covariance(estimate.errors.kind))

    @property
    def _fitted(self) -> dict[Expr, float]:
        return dict(zip(self.specification.start, self.maximum.coef.tolist(), strict=True))

    def _expand(self, exprs: Sequence[Expr]) -> Expansion:
        return Symbolic(exprs, list(self.specification.start)).expand(self.maximum.coef)


def fit_likelihood(
    source: Source, formula: Formula, options: Options, kind: Vcov, likelihood: Likelihood, offset: Expr | None = None
) -> Estimate:
    """For an outcome that is a number on every row."""
    require_plain_terms(likelihood.name, formula, kind)
    sample = checked_sample(source, formula, options, likelihood, offset).sample
    return fit_design(design_on(sample, formula), kind, likelihood, offset=ZERO if offset is None else offset)


def fit_design(
    design: Design,
    kind: Vcov,
    likelihood: Likelihood,
    *,
    offset: Expr = ZERO,
    sample: Sample | None = None,
    notes: Sequence[str] = (),
) -> Estimate:
    """For a model that has found its own rows. `sample` is the rows to sum over, if they are more than the design's."""
    spec = specify(likelihood, design, offset, sample)
    warn_of_collinear(spec.collinear)
    model = maximise_model(spec)
    sample = model.sample
    coef, _ = model.reported()
    estimate = Estimate(
        method=likelihood.name,
        formula=design.formula.text,
        outcome=design.outcome.name,
        weighting=weighting_of(sample),
        terms=spec.terms,
        coef=coef[: len(spec.terms)],
        covariance=None,
        collinear=spec.collinear,
        base_terms=design.coding.base_terms,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(coef),
        dropped=sample.dropped,
        stats=_statistics(model),
        notes=(*notes, *misweighted_notes(kind, model.maximum.scores())),
        get_model=lambda: model,
    )
    return model.with_vcov(estimate, kind)


def maximise_model(spec: Specification) -> IndexModel:
    """Raises unless the maximum is finite, and within every parameter's limits."""
    require_rows(spec.sample, len(spec.start))
    loglik = spec.likelihood.log_density(spec.row)
    try:
        maximum = maximise_rows(spec.sample, loglik, spec.start, spec.bounds, most=PATIENCE)
    except NoOptimum as failure:
        raise no_maximum(spec.likelihood, failure) from None
    for parameter, is_free in zip(spec.parameters, maximum.optimum.free[len(spec.coefficients) :], strict=True):
        if not is_free:
            raise EconError(parameter.limits.meaning)
    return IndexModel(spec.sample, spec, maximum)


def no_maximum(likelihood: Likelihood, failure: NoOptimum) -> EconError:
    return EconError(
        f"{likelihood.name} has no maximum on these data. {failure.cause}. The usual cause is separation: the terms "
        f"pick out rows that {likelihood.separated}. Drop such a term or its rows, or merge rare levels."
    )


def require_plain_terms(method: str, formula: Formula, kind: Vcov) -> None:
    """Refuse, before any scan, what a likelihood in linear indices cannot do."""
    if formula.effects:
        raise EconError(f"{method} cannot absorb effects. If they have few levels, add dummies with C().")
    if formula.endogenous:
        raise EconError(f"{method} takes no instruments. Write the model's moment conditions for gmm().")
    if kind.corrects_leverage:
        raise EconError("HC2, HC3, CR2 and CR3 are for least squares. Use vcov='HC1' or cluster= here.")


def _statistics(model: IndexModel) -> dict[str, float]:
    sample = model.sample
    likelihood = model.specification.likelihood
    y = model.specification.design.outcome.expr
    conditions = likelihood.counts(y)
    counted = [where(condition, sample.repeats, 0.0) for condition in conditions.values()]
    constant, *counts = sample.sums(sample.weight * likelihood.constant(y), *counted).tolist()
    return {
        **information_criteria(model.maximum.value + constant, len(model.maximum.coef), sample.nobs),
        **dict(zip(conditions, map(round, counts), strict=True)),
        "iterations": model.maximum.optimum.evaluations,
    }
