"""`gmm()`: the user's moment conditions, with instruments."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polars_econ.absorb.design import design_on
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.gmm.moments import Moments
from polars_econ.estimators.gmm.solve import METHODS, TILTED, Solved, require_sandwich, solve
from polars_econ.estimators.likelihood.jumps import jump_notes
from polars_econ.estimators.likelihood.objective import require_rows
from polars_econ.expr.tree import NULL, ONE, Array
from polars_econ.formula.language import Formula
from polars_econ.formula.limits import MAX_TERMS
from polars_econ.numerics.inference import Test
from polars_econ.numerics.matrices import scaled_eigen, square_root
from polars_econ.plan.tables import Source
from polars_econ.sample.parametric import Parametric
from polars_econ.sample.selection import Options, Sample


@dataclass(frozen=True, eq=False)
class MomentModel(Model):
    sample: Sample
    solved: Solved

    def scores(self, kind: Vcov | None = None) -> Scores:
        """The iid covariance costs a scan, so it is there only if `kind` asks for it."""
        solved, classical = self.solved, None
        if kind is not None and kind.is_iid:
            classical = solved.influence @ square_root(solved.moments.covariance(kind, solved.optimum.coef))
        to_terms = -solved.optimum.to_terms @ (solved.root @ solved.at.slopes).T @ solved.root
        columns = solved.moments.expand(solved.optimum.coef).values
        return Scores(self.sample, columns, solved.influence, classical, to_terms=to_terms)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        require_sandwich(kind)
        return replace(estimate, covariance=covariance(kind, self.scores(kind)))

    def predictor(self) -> Predictor:
        if self.solved.method not in TILTED:
            return super().predictor()
        extras = {"probability": self.solved.probability()}
        return Predictor(NULL, extras=extras, panel=self.sample.timeline.settled_index)

    def hansen_j(self, estimate: Estimate) -> Test:
        return self.solved.hansen_j(estimate.errors.kind)

    def overidentification(self, estimate: Estimate, kind: str) -> Test:
        return self.solved.overidentification(kind, estimate.errors.kind)


def _instrumented(sample: Sample, model: Parametric, instruments: Formula | None) -> tuple[Moments, Array]:
    """The moments, and C such that the instruments as given are the working ones times C."""
    if instruments is None:
        scale = math.sqrt(sample.sums(sample.weight)[0] / sample.nobs)
        return Moments(sample, model.function, [ONE / scale], model.outputs), np.full((1, 1), scale)
    design = design_on(sample, instruments)
    if model.outputs * len(design.columns) > MAX_TERMS:
        raise EconError(
            f"{model.outputs:,} moments times {len(design.columns):,} instruments is past the limit of "
            f"{MAX_TERMS:,} conditions. Use fewer."
        )
    space, scale = design.space(), math.sqrt(sample.nobs)
    if names := [column.name for column, kept in zip(design.columns, space.independent, strict=True) if not kept]:
        warn(f"Instruments dropped as collinear with earlier ones: {listing(names)}.")
    basis = [space.expr(scale * unit) for unit in np.eye(len(space.coordinates))]
    return Moments(sample, model.function, basis, model.outputs), space.coordinates / scale


def _weight_root(weight: Any, outputs: int, coordinates: Array) -> Array:
    count = outputs * coordinates.shape[1]
    try:
        matrix = np.array(weight, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise EconError(f"weight= must be a {count}×{count} matrix of finite numbers, one row for each moment.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)).any() or scaled_eigen(matrix)[0][0] < -1e-10:
        raise EconError("weight= must be symmetric and positive semi-definite.")
    return square_root(matrix).T @ np.kron(np.eye(outputs), coordinates.T)


def gmm(source: Source, model: Parametric, options: Options, kind: Vcov, instruments: Formula | None, method: str,
        weight: Any) -> Estimate:  # fmt: skip
    require_sandwich(kind)
    sample, names = model.sample(source, options, instruments), model.function.names
    require_rows(sample, len(names))
    moments, coordinates = _instrumented(sample, model, instruments)
    first = None if weight is None else _weight_root(weight, moments.outputs, coordinates)
    solved = solve(moments, method, kind, model.start, model.bounds, first)
    fitted = MomentModel(sample, solved)
    errors = covariance(kind, fitted.scores(kind))
    jumps = jump_notes(sample, model.function, solved.optimum, errors.root)
    return Estimate(
        method=METHODS[method],
        formula=model.text + (f" | {instruments.text}" if instruments else ""),
        outcome="",
        terms=names,
        coef=solved.optimum.coef,
        covariance=errors,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(names),
        stats=solved.stats,
        dropped=sample.dropped,
        get_model=lambda: fitted,
        weighting=weighting_of(sample),
        notes=(*solved.notes, *solved.optimum.bound_notes(), *jumps),
    )
