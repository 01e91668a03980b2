"""Fit any `Likelihood`: several linear indices, and further parameters. Absorbing effects takes a `GlmFamily`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, design_on
from polars_econ.absorb.space import build_space
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Parameter, Row
from polars_econ.estimators.likelihood.maximum import Maximum, maximise_rows
from polars_econ.estimators.likelihood.outcome import checked_sample
from polars_econ.estimators.likelihood.statistics import information_criteria, misweighted_notes, require_rows
from polars_econ.estimators.linear.prediction import known_rows
from polars_econ.estimators.mean_function import LinearIndex, MeanFunction
from polars_econ.expr.row_functions import Symbolic
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, dot, is_finite, param, substitute
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample


class Index(NamedTuple):
    """An equation without its collinear columns. `symbols` stand for its coefficients."""

    columns: list[Column]
    symbols: list[Expr]
    start: Array
    collinear: list[str]


@dataclass(frozen=True, eq=False)
class Specification:
    """A likelihood applied to a design."""

    likelihood: Likelihood
    design: Design
    offset: Expr
    indices: list[Index]
    #: Those that are terms come first.
    parameters: list[Parameter]
    #: Each one's value in terms of its symbol, in the likelihood's own order.
    values: dict[str, Expr]

    @property
    def coefficients(self) -> list[Expr]:
        return [symbol for index in self.indices for symbol in index.symbols]

    @property
    def terms(self) -> tuple[str, ...]:
        return (*(symbol.value for symbol in self.coefficients), *(p.name for p in self.parameters if p.is_term))

    @property
    def start(self) -> dict[Expr, float]:
        coefficients = np.concatenate([index.start for index in self.indices]).tolist()
        further = {param(parameter.name): parameter.start for parameter in self.parameters}
        return dict(zip(self.coefficients, coefficients, strict=True)) | further

    def row(self) -> Row:
        """A row in the parameters' symbols."""
        first, *others = (dot((column.expr for column in index.columns), index.symbols) for index in self.indices)
        return Row(self.design.outcome.expr, [first + self.offset, *others], list(self.values.values()))


@dataclass(frozen=True, eq=False)
class IndexModel(Model):
    sample: Sample
    specification: Specification
    maximum: Maximum

    def reported(self) -> tuple[Array, Array]:
        """The coefficients and then the parameters on their own scales, and their derivatives in those searched."""
        spec = self.specification
        at = self._expand([*spec.coefficients, *(spec.values[parameter.name] for parameter in spec.parameters)])
        return np.array([value.value for value in at[0]]), np.array([[slope.value for slope in row] for row in at[1]])

    def scores(self) -> Scores:
        size = len(self.specification.terms)
        jacobian = self.reported()[1]
        to_terms = np.linalg.solve(jacobian.T, self.maximum.optimum.to_terms)[:size]
        return replace(self._scores_of(jacobian[:size]), to_terms=to_terms)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        """Every covariance is that of all the parameters jointly."""
        size = len(estimate.terms)
        values, jacobian = self.reported()
        joint = self.maximum.covariance(kind).mapped(lambda root: jacobian @ root)
        stats = dict(estimate.stats)
        names = [parameter.name for parameter in self.specification.parameters if not parameter.is_term]
        for name, value, error in zip(names, values[size:].tolist(), joint.errors[size:].tolist(), strict=True):
            stats |= {name: value, f"{name}_se": error}
        return replace(estimate, covariance=joint.mapped(lambda root: root[:size]), stats=stats)

    def predictor(self) -> Predictor:
        """With one index, an interval is that of the index passed through the mean. With more, it is the mean's."""
        spec = self.specification
        row = spec.row()
        if len(row.indices) == 1:
            index, response = row.index, spec.likelihood.mean(replace(row, indices=[INDEX]))
        else:
            index, response = spec.likelihood.mean(row), INDEX
        (value,), (slopes,) = self._expand([index])
        to_reported = np.linalg.inv(self.reported()[1])[:, : len(spec.terms)]
        return Predictor(
            index=value,
            gradient=tuple(dot(slopes, column) for column in to_reported.T),
            outcome=row.outcome,
            response=substitute([response], dict(zip(spec.start, self.maximum.coef.tolist(), strict=True)))[0],
            known=known_rows(spec.design) & is_finite(spec.offset),
            columns=spec.design.coding.exogenous if len(row.indices) == 1 else (),
            panel=self.sample.timeline.settled_index,
        )

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        """In the parameters that were searched, each of the further ones being an index of its own."""
        spec = self.specification
        fitted = dict(zip(spec.start, self.maximum.coef.tolist(), strict=True))
        indices = [
            LinearIndex(param(f"index {k}"), index.columns, np.array([fitted[symbol] for symbol in index.symbols]))
            for k, index in enumerate(spec.indices)
        ]
        indices[0] = indices[0]._replace(offset=spec.offset)
        mean = spec.likelihood.mean(replace(spec.row(), indices=[index.symbol for index in indices]))
        for parameter in spec.parameters:
            symbol = param(parameter.name)
            indices.append(LinearIndex(symbol, [Column("", ONE)], np.array([fitted[symbol]])))
        return MeanFunction(spec.design, indices, {None: mean}, self.maximum.covariance(estimate.errors.kind))

    def _expand(self, exprs: Sequence[Expr]) -> tuple[list[Expr], list[list[Expr]]]:
        """Values at the maximum, and slopes in each parameter."""
        at = Symbolic(exprs, list(self.specification.start)).expand(self.maximum.coef)
        return at.values, at.slopes

    def _scores_of(self, jacobian: Array) -> Scores:
        scores = self.maximum.scores()
        assert scores.classical is not None
        return replace(scores, bread=jacobian @ scores.bread, classical=jacobian @ scores.classical)


def fit_likelihood(
    source: Source, formula: Formula, options: Options, kind: Vcov, likelihood: Likelihood, offset: Expr | None = None
) -> Estimate:
    if formula.effects:
        raise EconError(f"{likelihood.name} cannot absorb effects. If they have few levels, add dummies with C().")
    sample, outcome, _ = checked_sample(source, formula, options, likelihood, offset)
    spec = _specify(likelihood, design_on(sample, formula), ZERO if offset is None else offset)
    rank = len(spec.start)
    require_rows(sample, rank)
    if collinear := [name for index in spec.indices for name in index.collinear]:
        warn(f"Dropped as collinear with earlier terms: {listing(collinear)}.")
    model = IndexModel(sample, spec, maximise_rows(sample, likelihood.log_density(spec.row()), spec.start))
    loglik = model.maximum.value + float(sample.sums(sample.weight * likelihood.constant(outcome.expr))[0])
    estimate = Estimate(
        method=likelihood.name,
        formula=formula.text,
        outcome=outcome.name,
        weighting=weighting_of(sample),
        terms=spec.terms,
        coef=model.reported()[0][: len(spec.terms)],
        covariance=None,
        collinear=tuple(collinear),
        base_terms=spec.design.coding.base_terms,
        nobs=sample.nobs,
        df_resid=sample.nobs - rank,
        dropped=sample.dropped,
        stats=information_criteria(loglik, rank, sample.nobs) | {"iterations": model.maximum.optimum.evaluations},
        notes=misweighted_notes(kind, model.maximum.scores()),
        get_model=lambda: model,
    )
    return model.with_vcov(estimate, kind)


def _specify(likelihood: Likelihood, design: Design, offset: Expr) -> Specification:
    parameters = likelihood.parameters(design)
    return Specification(
        likelihood,
        design,
        offset,
        indices=[_index(design.sample, equation) for equation in likelihood.equations(design)],
        parameters=sorted(parameters, key=lambda parameter: not parameter.is_term),
        values={parameter.name: parameter.transform(param(parameter.name)) for parameter in parameters},
    )


def _index(sample: Sample, equation: Equation) -> Index:
    """One regression finds both the collinear columns and the start."""
    space = build_space(sample.table, [*equation.columns, Column("the starting index", equation.target)], sample.weight)
    places = np.flatnonzero(space.independent[:-1]).tolist()
    triangle = space.coordinates[: len(places)]
    columns = [equation.columns[j] for j in places]
    return Index(
        columns,
        symbols=[param(equation.prefix + column.name) for column in columns],
        start=solve_upper(triangle[:, places], triangle[:, -1:])[:, 0],
        collinear=[equation.prefix + column.name for j, column in enumerate(equation.columns) if j not in places],
    )
