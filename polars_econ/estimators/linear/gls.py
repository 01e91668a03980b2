"""Generalised least squares with a known covariance. This estimator alone holds its rows in memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.absorb.space import Space
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariances
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import DataError, EconError
from polars_econ.estimators.estimate import DesignModel, Estimate, Predictor
from polars_econ.estimators.iv.first_stage import FirstStages
from polars_econ.estimators.iv.k_class import KClassModel, two_stage_model
from polars_econ.estimators.iv.reduced_form import reduced_form
from polars_econ.estimators.linear import solutions
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.linear.prediction import linear_predictor
from polars_econ.estimators.linear.statistics import fit_statistics, require_variation
from polars_econ.estimators.linear.terms import collinear_terms
from polars_econ.expr.tree import TRUE, Array, Expr
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.ordered_rows import ordered_rows, rows_in
from polars_econ.sample.sample import Sample

_SINGULAR = 1e-13  # a row's variance given the earlier rows, against its own
_ASYMMETRY = 1e-10  # of the largest entry


@dataclass(frozen=True, eq=False)
class GlsModel(DesignModel):
    design: Design
    terms: tuple[str, ...]
    coef: Array

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    def predictor(self) -> Predictor:
        return linear_predictor(self.design, self.terms, self.coef)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        _require_iid(kind)
        return estimate


@dataclass(frozen=True, eq=False)
class InstrumentedGlsModel(GlsModel):
    #: 2SLS on the whitened coordinates. It has no rows, and so serves only what assumes iid errors.
    whitened: KClassModel

    def weak_iv(self, estimate: Estimate) -> dict[str, Test]:
        return self.whitened.weak_iv(estimate)

    def wu_hausman(self, estimate: Estimate) -> Test:
        return self.whitened.wu_hausman(estimate)

    def anderson_rubin(self, estimate: Estimate, value: Any, level: float) -> Test:
        return self.whitened.anderson_rubin(estimate, value, level)

    def sargan(self, estimate: Estimate) -> Test:
        return self.whitened.sargan(estimate)


def _require_iid(kind: Vcov) -> None:
    if not kind.is_iid:
        raise EconError(
            "gls() takes sigma as the errors' covariance, so vcov must be 'iid'. For robust errors, use reg() with "
            "weights=, fgls() or prais()."
        )


def gls(source: Source, formula: Formula, options: Options, kind: Vcov, sigma: Any) -> Estimate:
    _require_iid(kind)
    design, space = prepare_linear(source, formula, options)
    plain = two_stage_model(reduced_form(design, space)) if formula.endogenous else least_squares(design, space)
    require_variation(design, space)
    whitened, log_determinant = _whitened(space, design.sample, sigma, options.subset)
    if not isinstance(plain, KClassModel):
        solution = solutions.ordinary(whitened.coordinates[:, list(plain.places)], whitened.coordinates[:, -1])
        return _estimate(LinearModel(design, whitened, plain.places, *solution), kind, log_determinant)

    two_stage = two_stage_model(replace(plain.form, space=whitened))
    estimate = _estimate(two_stage, kind, log_determinant=math.nan)  # 2SLS has no likelihood
    stages = FirstStages(two_stage.form)
    strength = stages.strength(covariances(kind, stages.scores()))
    model = InstrumentedGlsModel(design, estimate.terms, estimate.coef, two_stage)
    return replace(
        estimate,
        method="GLS with instruments",
        stats={**estimate.stats, **strength.stats},
        instruments=two_stage.form.instrument_names,
        instrument_notes=strength.notes,
        get_model=lambda: model,
    )


def _whitened(space: Space, sample: Sample, sigma: Any, subset: Expr) -> tuple[Space, float]:
    """The whitened columns' coordinates, in which GLS is least squares, and log |Σ|. They are still triangular."""
    matrix = _read_sigma(sigma, sample, subset)
    positions, basis = ordered_rows(sample, space.basis())
    if matrix.shape[0] != sample.nobs:
        matrix = matrix[positions][:, positions]
    whiten = _whiten_dense if isinstance(matrix, np.ndarray) else _whiten_sparse
    whitened, log_determinant = whiten(matrix, basis)
    return replace(space, coordinates=np.linalg.qr(whitened, mode="r") @ space.coordinates), log_determinant


def _estimate(whitened: LinearModel, kind: Vcov, log_determinant: float) -> Estimate:
    design = whitened.design
    formula = design.formula
    sample = design.sample
    outcome = whitened.space.coordinates[:, -1]
    ssr = whitened.ssr
    df_resid = sample.nobs - whitened.rank
    stats = fit_statistics(
        ssr=ssr,
        variation=np.square(outcome[1:] if formula.intercept else outcome).sum(),
        within=math.nan,
        nobs=sample.nobs,
        rank=whitened.rank,
        centred=formula.intercept,
        log_weights=-log_determinant,
    )
    errors = Covariance(
        kind=kind,
        root=math.sqrt(ssr / df_resid) * whitened.influence,
        df=np.asarray(float(df_resid)),
        description="s²·sigma, s² = e′Σ⁻¹e/(N−K)",
    )
    model = GlsModel(design, tuple(column.name for column in whitened.columns), whitened.coef)
    return Estimate(
        method="GLS",
        formula=formula.text,
        outcome=design.outcome.name,
        terms=model.terms,
        coef=model.coef,
        covariance=errors,
        collinear=collinear_terms(design, whitened.places),
        base_terms=design.coding.base_terms,
        nobs=sample.nobs,
        df_resid=df_resid,
        dropped=sample.dropped,
        stats={name: float(value) for name, value in stats.items()},
        get_model=lambda: model,
    )


def _read_sigma(sigma: Any, sample: Sample, subset: Expr) -> Any:
    from scipy import sparse

    is_sparse = bool(sparse.issparse(sigma))
    try:
        matrix = sparse.csr_array(sigma, dtype=float) if is_sparse else np.asarray(sigma, dtype=float)
    except (TypeError, ValueError):
        raise EconError(f"sigma must be a matrix of numbers, dense or sparse; got {type(sigma).__name__}.") from None
    if isinstance(matrix, np.ndarray) and matrix.ndim == 1:
        matrix = sparse.diags_array(matrix, format="csr")
    if subset is not TRUE:
        matrix = _block_of_group(matrix, rows_in(sample.source, subset))
    rows = sample.nobs + sum(sample.dropped.values())
    if matrix.shape not in ((rows, rows), (sample.nobs, sample.nobs)):
        used = f", or for each of the {sample.nobs:,} that are used" if rows != sample.nobs else ""
        raise EconError(
            f"sigma has shape {matrix.shape}. It needs a row and a column for each of the data's {rows:,} rows{used}."
        )
    return matrix


def _block_of_group(matrix: Any, is_in_group: Array) -> Any:
    rows = len(is_in_group)
    if matrix.shape != (rows, rows):
        raise DataError(f"sigma has shape {matrix.shape}. With by= it needs a row and a column for all {rows:,} rows.")
    positions = np.flatnonzero(is_in_group)
    return matrix[positions][:, positions]


def _check_entries(matrix: Any, entries: Array) -> None:
    if not np.isfinite(entries).all():
        raise EconError("sigma has missing or infinite entries on rows that are used. Fill them, or drop the rows.")
    if abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        raise EconError("sigma is not symmetric, so it is not a covariance. Pass the whole matrix, not a factor.")


def _not_positive() -> EconError:
    return EconError("sigma is not positive definite. Check its variances, and drop rows that others determine.")


def _whiten_dense(matrix: Array, columns: Array) -> tuple[Array, float]:
    """L⁻¹·columns for Σ = LL′, and log |Σ|."""
    from scipy.linalg import solve_triangular

    _check_entries(matrix, matrix)
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise _not_positive() from None
    pivots = np.diag(lower) ** 2
    if not (pivots > _SINGULAR * np.diag(matrix)).all():
        raise _not_positive()
    return solve_triangular(lower, columns, lower=True), float(np.log(pivots).sum())


def _whiten_sparse(matrix: Any, columns: Array) -> tuple[Array, float]:
    """Without pivoting, the LU factors of a reordered Σ are L and DL′, and D^(−½)·DL′·Σ⁻¹ whitens."""
    from scipy.sparse.linalg import splu

    _check_entries(matrix, matrix.data)
    try:
        factor = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise _not_positive() from None
    pivots = factor.U.diagonal()
    order = np.argsort(factor.perm_c)
    if (factor.perm_r != factor.perm_c).any() or not (pivots > _SINGULAR * np.abs(matrix.diagonal()[order])).all():
        raise _not_positive()
    return factor.U @ factor.solve(columns)[order] / np.sqrt(pivots)[:, None], float(np.log(pivots).sum())
