"""The logits of all the comparisons, fitted side by side: each of Newton's steps is one scan for them all."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.causal.did.stacked import CONTROL, TREATED, Stacked
from polars_econ.expr.special import expit, softplus
from polars_econ.expr.tree import Array, Expr, any_of, count_if, dot, max_of, min_of, sum_of
from polars_econ.numerics.matrices import apply, generalised_inverse

_MOST_STEPS = 80
#: Newton's decrement, as a share of the smaller arm's weight. The step that follows it leaves about this error.
_CONVERGED = 1e-13
#: A fall in the log-likelihood by this share of it is rounding.
_LOGLIK_ROUNDING = 1e-11
#: Log odds of treatment. A logit only reaches the first by diverging; the second is a propensity of 0.999.
_CERTAIN = 20.0
_NEARLY_CERTAIN = np.log(999)


class _Trial(NamedTuple):
    """What one scan says about each cell's coefficients."""

    loglik: Array
    largest_index: Array
    gradient: Array
    information: Array


def fit_propensities(rows: Stacked, weights: Array, is_estimable: Array) -> Array:
    """Each cell's coefficients, given the total weight of each part. Raises for cells without overlap."""
    arms = np.where(is_estimable[:, None], weights.sum(axis=2), 1.0)
    coef = np.zeros((len(arms), len(rows.regressors)))
    coef[:, 0] = np.log(arms[:, TREATED] / arms[:, CONTROL])
    step = np.zeros_like(coef)
    best = np.full(len(coef), -np.inf)
    twins = _twins(rows)
    is_done = ~is_estimable | (twins != np.arange(len(coef)))
    largest_index = np.zeros(len(coef))
    for _ in range(_MOST_STEPS):
        trial = _try(rows, coef + step, ~is_done)
        improves = ~is_done & (trial.loglik >= best * (1 + _LOGLIK_ROUNDING))
        newton = apply(generalised_inverse(trial.information), trial.gradient)
        coef[improves] += step[improves]
        best[improves] = trial.loglik[improves]
        largest_index[improves] = trial.largest_index[improves]
        step = np.where(improves[:, None], newton, step / 2)

        converges = improves & ((newton * trial.gradient).sum(axis=1) < _CONVERGED * arms.min(axis=1))
        coef[converges] += step[converges]
        is_done |= converges
        step[is_done] = 0
        if is_done.all():
            break
    _check_overlap(rows, np.where(is_done, largest_index, np.inf)[twins])
    return coef[twins]


def _twins(rows: Stacked) -> Array:
    """For each cell, the first that has the same logit: the same entities, with the same covariates."""
    study, cells = rows.study, rows.cells
    if not study.is_balanced:
        return np.arange(cells.n_cells)
    changes = any_of(min_of(column.expr) < max_of(column.expr) for column in study.covariates)
    (n_changing,) = totals(study.sample.table.group(*study.entity), [count_if(changes)])
    covariate_times = [np.minimum(cells.periods, cells.bases)] if n_changing else []
    logits = np.column_stack([cells.cohorts, cells.is_control, *covariate_times])
    _, first, which = np.unique(logits, axis=0, return_index=True, return_inverse=True)
    return first[which]


def index_and_residual(rows: Stacked, coef: Array) -> tuple[Expr, Expr]:
    """Each row's log odds of treatment, and d − p."""
    index, sign = _index_and_sign(rows, coef)
    return index, sign * expit(-sign * index)


def _index_and_sign(rows: Stacked, coef: Array) -> tuple[Expr, Expr]:
    by_part = np.zeros((*rows.shape, coef.shape[1] + 1))
    by_part[..., :-1] = coef[:, None, None]
    by_part[:, CONTROL, :, -1] = -1
    by_part[:, TREATED, :, -1] = 1
    *slopes, sign = rows.values(by_part)
    return dot(rows.regressors, slopes), sign


def information_sums(rows: Stacked, residual: Expr) -> list[Expr]:
    return pair_sums(rows.regressors, rows.weight * abs(residual) * (1.0 - abs(residual)))


def _try(rows: Stacked, coef: Array, is_wanted: Array) -> _Trial:
    index, sign = _index_and_sign(rows, coef)
    residual = sign * expit(-sign * index)
    loglik = sum_of(rows.weight * -softplus(-sign * index))
    gradient = [sum_of(rows.weight * residual * column) for column in rows.regressors]
    by_part = rows.totals([max_of(index), loglik, *gradient, *information_sums(rows, residual)], is_wanted)
    _, logliks, gradients, triangles = np.split(by_part.sum(axis=(1, 2)), [1, 2, 2 + len(gradient)], axis=1)
    return _Trial(
        loglik=logliks[:, 0],
        largest_index=by_part[..., 0].max(axis=(1, 2)),
        gradient=gradients,
        information=symmetric(triangles, len(gradient)),
    )


def _check_overlap(rows: Stacked, largest_index: Array) -> None:
    names = rows.study.cell_names(rows.cells.cohorts, rows.cells.periods)
    if separated := list(compress(names, largest_index > _CERTAIN)):
        raise EconError(
            f"There is no overlap in {listing(separated, most=4)}: the covariates tell some of the treated from every "
            "control, so their propensity is 1. Use fewer covariates, merge or drop small cohorts, or extrapolate with "
            "adjustment='reg'."
        )
    if weak := list(compress(names, largest_index > _NEARLY_CERTAIN)):
        warn(
            f"Overlap is weak in {len(weak):,} of the cells, where some propensities pass 0.999: "
            f"{listing(weak, most=4)}. Their estimates rest on few controls. Check the covariates' ranges."
        )
