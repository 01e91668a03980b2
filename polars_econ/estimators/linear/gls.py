"""Generalised least squares with a known covariance. This estimator alone holds its rows in memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.aggregate.families import combination
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.linear.least_squares import (
    collinear_terms,
    fit_statistics,
    known_rows,
    least_squares,
    outcome_variation,
)
from polars_econ.expr.tree import Array
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import left_inverse, residual_of
from polars_econ.plan.tables import Source
from polars_econ.sample.ordered_rows import ordered_rows
from polars_econ.sample.selection import Options, Sample

_SINGULAR = 1e-13  # a row's variance given the earlier rows, against its own


def plain_predictor(design: Design, terms: Sequence[str], coef: Array) -> Predictor:
    """x′β, for a fit that was made on transformed rows."""
    by_name = dict(design.coding.exogenous)
    exprs = tuple(by_name[term] for term in terms)
    return Predictor(
        index=combination(exprs, coef),
        gradient=exprs,
        outcome=design.outcome.expr,
        known=known_rows(design),
        columns=design.coding.exogenous,
        panel=design.sample.timeline.settled_index,
    )


@dataclass(frozen=True, eq=False)
class GlsModel(Model):
    design: Design
    terms: tuple[str, ...]
    coef: Array

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.design.sample

    def predictor(self) -> Predictor:
        return plain_predictor(self.design, self.terms, self.coef)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        _require_iid(kind)
        return estimate


def _require_iid(kind: Vcov) -> None:
    if not kind.is_iid:
        raise EconError(
            "gls() takes sigma as the errors' covariance, so vcov must be 'iid'. For robust errors, use reg() with "
            "weights=, fgls() or prais()."
        )


def gls(source: Source, formula: Formula, options: Options, kind: Vcov, sigma: Any) -> Estimate:
    _require_iid(kind)
    design, space = prepare_linear(source, formula, options)
    sample, start = design.sample, least_squares(design, space)
    outcome_variation(design, space)
    matrix = _read_sigma(sigma, sample)
    positions, basis = ordered_rows(sample, space.basis())
    if matrix.shape[0] != sample.nobs:
        matrix = matrix[positions][:, positions]
    whitened, log_determinant = (_whiten_dense if isinstance(matrix, np.ndarray) else _whiten_sparse)(matrix, basis)
    change = np.linalg.qr(whitened, mode="r")
    regressors, outcome = change @ start.regressors, change @ space.coordinates[:, -1]
    influence, size = left_inverse(regressors), len(start.places)
    coef, ssr, df = influence @ outcome, float(np.square(outcome[size:]).sum()), sample.nobs - size
    variation = np.square(residual_of(outcome, regressors[:, : int(formula.intercept)])).sum()
    stats = fit_statistics(ssr, variation, math.nan, sample.nobs, size, formula.intercept, -log_determinant)
    model = GlsModel(design, tuple(column.name for column in start.columns), coef)
    errors = Covariance(kind, math.sqrt(ssr / df) * influence, np.asarray(float(df)), "s²·sigma, s² = e′Σ⁻¹e/(N−K)")
    return Estimate(
        method="GLS",
        formula=formula.text,
        outcome=design.outcome.name,
        terms=model.terms,
        coef=coef,
        covariance=errors,
        nobs=sample.nobs,
        df_resid=df,
        stats={name: float(value) for name, value in stats.items()},
        dropped=sample.dropped,
        get_model=lambda: model,
        collinear=collinear_terms(design, start.places),
        base_terms=design.coding.base_terms,
    )


def _read_sigma(sigma: Any, sample: Sample) -> Any:
    from scipy import sparse

    is_sparse = bool(sparse.issparse(sigma))
    try:
        matrix = sparse.csr_array(sigma, dtype=float) if is_sparse else np.asarray(sigma, dtype=float)
    except (TypeError, ValueError):
        raise EconError(f"sigma must be a matrix of numbers, dense or sparse; got {type(sigma).__name__}.") from None
    if isinstance(matrix, np.ndarray) and matrix.ndim == 1:
        matrix = sparse.diags_array(matrix, format="csr")
    rows = sample.nobs + sum(sample.dropped.values())
    if matrix.shape not in ((rows, rows), (sample.nobs, sample.nobs)):
        used = f", or for each of the {sample.nobs:,} that are used" * (rows != sample.nobs)
        raise EconError(
            f"sigma has shape {matrix.shape}. It needs a row and a column for each of the data's {rows:,} rows{used}."
        )
    return matrix


def _check_entries(matrix: Any, entries: Array) -> None:
    if not np.isfinite(entries).all():
        raise EconError("sigma has missing or infinite entries on rows that are used. Fill them, or drop the rows.")
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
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
    pivots, order = factor.U.diagonal(), np.argsort(factor.perm_c)
    if (factor.perm_r != factor.perm_c).any() or not (pivots > _SINGULAR * np.abs(matrix.diagonal()[order])).all():
        raise _not_positive()
    return factor.U @ factor.solve(columns)[order] / np.sqrt(pivots)[:, None], float(np.log(pivots).sum())
