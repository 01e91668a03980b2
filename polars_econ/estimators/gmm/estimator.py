"""`gmm()`: the user's moment conditions, with instruments."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from polars_econ.absorb.design import design_on
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.gmm.given_weight import read_weight
from polars_econ.estimators.gmm.moments import Moments
from polars_econ.estimators.gmm.solution import METHODS, TILTED, MomentSolution
from polars_econ.estimators.gmm.solve import require_sandwich, solve
from polars_econ.estimators.likelihood.jumps import jump_notes
from polars_econ.estimators.likelihood.statistics import require_rows
from polars_econ.expr.tree import NULL, ONE, Array
from polars_econ.formula.language import Formula
from polars_econ.formula.limits import MAX_TERMS
from polars_econ.numerics.inference import Test
from polars_econ.numerics.matrices import square_root
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.parametric import Parametric
from polars_econ.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class MomentModel(Model):
    sample: Sample
    solution: MomentSolution

    def scores(self) -> Scores:
        step = self.solution.step
        return Scores(
            self.sample,
            columns=self.solution.moments.expand(step.coef).values,
            bread=step.bread,
            to_terms=-step.optimum.to_terms @ (step.root @ step.jacobian).T @ step.root,
        )

    def scores_for(self, kind: Vcov) -> Scores:
        """The iid covariance costs a scan, so it is there only if `kind` asks for it."""
        if not kind.is_iid:
            return self.scores()
        step = self.solution.step
        of_moments = self.solution.moments.covariance(kind, step.coef)
        return replace(self.scores(), classical=step.bread @ square_root(of_moments))

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_sandwich(kind)
        return replace(estimate, covariance=covariance(kind, self.scores_for(kind)))

    def predictor(self) -> Predictor:
        if self.solution.method not in TILTED:
            return super().predictor()
        extras = {"probability": self.solution.probability()}
        return Predictor(NULL, extras=extras, panel=self.sample.timeline.settled_index)

    def hansen_j(self, estimate: Estimate) -> Test:
        return self.solution.hansen_j(estimate.errors.kind)

    def overidentification(self, estimate: Estimate, kind: str) -> Test:
        return self.solution.overidentification(kind, estimate.errors.kind)


def gmm(
    source: Source,
    model: Parametric,
    options: Options,
    kind: Vcov,
    instruments: Formula | None,
    method: str,
    weight: Any,
    power: float | None = None,
) -> Estimate:
    require_sandwich(kind)
    sample = model.sample(source, options, instruments)
    names = model.function.names
    require_rows(sample, len(names))
    moments, coordinates = _instrumented(sample, model, instruments)
    first_root = None if weight is None else _weight_root(weight, moments.outputs, coordinates)
    solution = solve(moments, method, kind, model.start, bounds=model.bounds, first_root=first_root, power=power)

    fitted = MomentModel(sample, solution)
    optimum = solution.step.optimum
    errors = covariance(kind, fitted.scores_for(kind))
    jumps = jump_notes(sample, model.function, optimum, errors.root)
    return Estimate(
        method=METHODS[method],
        formula=f"{model.text} | {instruments.text}" if instruments else model.text,
        outcome="",
        terms=names,
        coef=optimum.coef,
        covariance=errors,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(names),
        stats=solution.stats,
        dropped=sample.dropped,
        get_model=lambda: fitted,
        weighting=weighting_of(sample),
        notes=(*solution.notes, *optimum.bound_notes(), *jumps),
    )


def _instrumented(sample: Sample, model: Parametric, instruments: Formula | None) -> tuple[Moments, Array]:
    """The moments, and C such that the instruments as given are the orthogonal ones times C."""
    if instruments is None:
        (total_weight,) = sample.sums(sample.weight)
        scale = math.sqrt(total_weight / sample.nobs)
        return Moments(sample, model.function, [ONE / scale], model.outputs), np.full((1, 1), scale)
    design = design_on(sample, instruments)
    if model.outputs * len(design.columns) > MAX_TERMS:
        raise EconError(
            f"{model.outputs:,} moments times {len(design.columns):,} instruments is past the limit of "
            f"{MAX_TERMS:,} conditions. Use fewer."
        )
    space = design.space()
    if collinear := [column.name for column in compress(design.columns, ~space.independent)]:
        warn(f"Instruments dropped as collinear with earlier ones: {listing(collinear)}.")
    scale = math.sqrt(sample.nobs)
    basis = [space.expr(scale * unit) for unit in np.eye(len(space.coordinates))]
    return Moments(sample, model.function, basis, model.outputs), space.coordinates / scale


def _weight_root(weight: Any, outputs: int, coordinates: Array) -> Array:
    """A root of the user's weight, for the moments of the orthogonal instruments."""
    root = read_weight(weight, outputs * coordinates.shape[1], each="moment")
    return root @ np.kron(np.eye(outputs), coordinates.T)
