"""Serial correlation. Pairs of rows are matched on periods, within entities; a gap gives no pair."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.effect_leverage import effect_directions
from polars_econ.absorb.projection import project
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram_with
from polars_econ.aggregate.totals import sums, totals
from polars_econ.diagnostics.residuals import pearson, regression, with_residuals
from polars_econ.errors import EconError, warn, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import ONE, Array, Expr, all_of, count_if, sqrt, sum_of, total
from polars_econ.formula.expressions import lag
from polars_econ.numerics.inference import Test, chi2_test
from polars_econ.numerics.matrices import whitener
from polars_econ.sample.effects import Effect
from polars_econ.sample.lags import SampleLags, lag_or_zero
from polars_econ.sample.selection import Sample

MAX_LAGS = 1000
MAX_REGRESSION_LAGS = 100
_LAGS_A_SCAN = 8  # each is a join
_MAX_LEVELS = 150  # of effects that Durbin–Watson's moments take as dummies
_HINT = "For a dynamic panel use test.ar(); otherwise use HAC errors."


class Autocorrelations(NamedTuple):
    """For lags from 1: r = Σ e_t·e_{t−j} / Σ e², and the number of pairs in its numerator."""

    values: Array
    pairs: Array
    nobs: int

    @property
    def coverage(self) -> Array:
        """The pairs as a share of an unbroken series'. The variance of r is in proportion."""
        return self.pairs / (self.nobs - np.arange(1, len(self.pairs) + 1))

    @property
    def box_pierce(self) -> Array:
        return self.nobs * np.cumsum(self.values**2 / self.coverage)

    @property
    def ljung_box(self) -> Array:
        return self.nobs * (self.nobs + 2) * np.cumsum(self.values**2 / self.pairs)


def read_lags(lags: int, nobs: int, most: int = MAX_LAGS) -> range:
    lags = whole_number("lags", lags, 1)
    if lags > min(most, nobs - 1):
        raise EconError(f"lags can be at most {min(most, nobs - 1):,} here, with {nobs:,} observations; got {lags:,}.")
    return range(1, lags + 1)


def _require_pairs(pairs: Array) -> None:
    if not pairs.all():
        distance = int(np.argmin(pairs)) + 1
        remedy = "Use fewer lags, or check" if distance > 1 else "Check"
        raise EconError(f"No two rows of an entity are {distance} periods apart. {remedy} entity=, time= and every=.")


def autocorrelations(rows: SampleLags, lags: range, nobs: int) -> Autocorrelations:
    """Of the first of the rows' values, about its mean."""
    value = rows.values[0]
    mean = sums(rows.table, [value])[0] / nobs
    wanted = [(value - mean) ** 2.0]
    wanted += chain(*(((value - mean) * (lag(value, j) - mean), rows.has(j)) for j in lags))
    ends = [0, *range(1 + 2 * _LAGS_A_SCAN, len(wanted), 2 * _LAGS_A_SCAN), len(wanted)]
    found = np.concatenate([sums(rows.table, wanted[start:end]) for start, end in pairwise(ends)])
    _require_pairs(found[2::2])
    if not found[0] > 1e-27 * nobs * mean**2:
        raise EconError("The series is constant, so it has no autocorrelations.")
    return Autocorrelations(found[1::2] / found[0], found[2::2], nobs)


def _neighbours_sharing(rows: SampleLags, effects: Sequence[Effect]) -> tuple[float, Array]:
    """The pairs of adjacent rows, and how many of them share a level of each effect."""
    shared = [count_if(all_of(lag(key, 1).eq(key) for key in effect.exprs)) for effect in effects]
    found = totals(rows.table, [sum_of(rows.has(1)), *shared])
    _require_pairs(found[:1])
    return found[0], found[1:]


def _warn_of_demeaning(sample: Sample, rows: SampleLags, test: str, lags: range) -> None:
    """Two residuals in a level of n rows correlate at −1/(n − 1), which enough pairs will detect."""
    if sample.effects is None:
        return
    pairs, shared = _neighbours_sharing(rows, sample.effects.all)
    shares = np.array([effect.count for effect in sample.effects.all]) / sample.nobs
    # This is the noncentrality under the null: at 0.25·√lags, a 5% test rejects about 8% of the time.
    if len(lags) * (shared @ shares) ** 2 / pairs > 0.25 * len(lags) ** 0.5 or shares.sum() > 0.1:
        warn(
            f"The absorbed effects have too few rows a level for {test}(): demeaning itself correlates the residuals, "
            "so it rejects too often. Use test.durbin_watson(), which allows for that, or wooldridge() after panel()."
        )


def _null(lags: range) -> str:
    return f"no serial correlation up to lag {lags[-1]}"


def portmanteau(estimate: Estimate, lags: int, test: str) -> Test:
    model = with_residuals(estimate, test, hint=_HINT)
    sample, distances = model.sample, read_lags(lags, model.sample.nobs)
    rows = SampleLags(sample, f"{test}()", [pearson(model)])
    statistic = getattr(autocorrelations(rows, distances, sample.nobs), test)[-1]
    _warn_of_demeaning(sample, rows, test, distances)
    name = "Ljung–Box test" if test == "ljung_box" else "Box–Pierce test"
    return chi2_test(name, statistic, len(distances), _null(distances))


def _fitted_basis(model: LinearModel) -> list[Expr]:
    space = model.space
    columns = space.working.demeaned()
    return [combination(columns, vector) for vector in (space.to_working @ regression(model).directions()).T]


class _LaggedResiduals(NamedTuple):
    """For residuals e with Σ e² = N and their lags E, missing ones as zero: E′e, E′E, and E′E less what X explains."""

    products: Array
    squares: Array
    unexplained: Array
    pairs: Array


def _lagged_residuals(model: LinearModel, test: str, lags: range) -> _LaggedResiduals:
    sample = model.sample
    rows = SampleLags(sample, f"{test}()", [pearson(model)], [sample.weight, *_fitted_basis(model)])
    (residual,), (weight, *basis), size = rows.values, rows.carried, len(lags)
    columns = [*(lag_or_zero(residual, j) / sqrt(weight) for j in lags), residual / sqrt(weight), *basis]
    present = [rows.has(j) for j in lags]
    if sample.effects:
        keys = [key for effect in sample.effects.all for key in effect.exprs]
        table = rows.table.stage(*columns, *present, weight, *keys)
        projection, pairs = project(table, columns, weight, sample.effects), sums(table, present)
        within, raw = projection.gram, projection.raw_gram
    else:
        raw, pairs = gram_with(rows.table, columns, [sum_of(flag) for flag in present], weight)
        within = raw
    _require_pairs(pairs)
    _warn_of_demeaning(sample, rows, test, lags)
    explained = within[size + 1 :, :size]
    return _LaggedResiduals(raw[size, :size], raw[:size, :size], within[:size, :size] - explained.T @ explained, pairs)


def breusch_godfrey(estimate: Estimate, lags: int) -> Test:
    model = with_residuals(estimate, "breusch_godfrey", hint=_HINT)
    distances = read_lags(lags, estimate.df_resid, MAX_REGRESSION_LAGS)
    found = _lagged_residuals(model, "breusch_godfrey", distances)
    scale = whitener(found.unexplained)
    if len(scale) < len(distances):
        raise EconError("The lagged residuals are collinear with each other or the terms. Use fewer lags.")
    return chi2_test("Breusch–Godfrey test", np.square(scale @ found.products).sum(), len(distances), _null(distances))


def modified_box_pierce(estimate: Estimate, lags: int) -> Test:
    model = with_residuals(estimate, "box_pierce", hint=_HINT)
    nobs, distances = model.sample.nobs, read_lags(lags, model.sample.nobs, MAX_REGRESSION_LAGS)
    found = _lagged_residuals(model, "box_pierce", distances)
    r = Autocorrelations(found.products / nobs, found.pairs, nobs)
    spread = np.diag(r.coverage) - (found.squares - found.unexplained) * estimate.df_resid / nobs**2
    if np.linalg.eigvalsh(spread)[0] < 1e-10:
        raise EconError(
            "I − Φ is not positive definite in this sample, so there is no statistic. Use breusch_godfrey()."
        )
    statistic = nobs * r.values @ np.linalg.solve(spread, r.values)
    return chi2_test("Modified Box–Pierce test", statistic, len(distances), _null(distances))


def durbin_watson(estimate: Estimate) -> Test:
    """d = e′Ae/e′e. Its exact mean and variance under normal errors come from traces of MA and (MA)²."""
    from scipy.special import betainc

    model = with_residuals(estimate, "durbin_watson", hint=_HINT)
    sample, df = model.sample, estimate.df_resid
    if df < 2:
        raise EconError("durbin_watson() needs at least two residual degrees of freedom. Use more rows.")
    basis = [*_fitted_basis(model), *_moving_effects(sample)]
    rows = SampleLags(sample, "durbin_watson()", [pearson(model), *(sqrt(sample.weight) * u for u in basis)])
    pair, triple = rows.has(1), rows.has(1) * rows.has(2)
    change, *changes = [pair * (value - lag_or_zero(value, 1)) for value in rows.values]
    earlier = [triple * (lag_or_zero(value, 1) - lag_or_zero(value, 2)) for value in rows.values[1:]]
    turning = total(now * before for now, before in zip(changes, earlier, strict=True))
    fitted, (squares, pairs, triples, turns) = gram_with(
        rows.table, changes, [sum_of(value) for value in (change * change, pair, triple, turning)]
    )
    _require_pairs(np.array([pairs]))
    first = 2 * pairs - np.trace(fitted)
    second = 4 * pairs + 2 * triples - 4 * (np.trace(fitted) - turns) + np.square(fitted).sum()
    statistic, mean = float(squares / sample.nobs), float(first / df)
    variance = float(2 * (second - first * mean) / (df * (df + 2)))
    if not variance > 1e-12 / df:
        raise EconError("The statistic cannot vary in this design, as with two periods and entity effects: no test.")
    shape = mean * (4 - mean) / variance - 1
    p_value = float(betainc(shape * mean / 4, shape * (1 - mean / 4), min(statistic / 4, 1.0)))
    null = "no first-order serial correlation, against positive"
    return Test("Durbin–Watson test", statistic, None, p_value, null, "d", None, {"mean": mean, "variance": variance})


def _moving_effects(sample: Sample) -> list[Expr]:
    """A basis for the effects that differences do not remove."""
    if sample.effects is None:
        return []
    effects, steady = sample.effects.all, []
    if sample.weight is ONE:
        steady = [effect for effect in effects if set(effect.exprs) <= set(sample.timeline.entity)]
        if others := [effect for effect in effects if effect not in steady]:
            pairs, shared = _neighbours_sharing(SampleLags(sample, "durbin_watson()", [ONE]), others)
            steady += [effect for effect, count in zip(others, shared, strict=True) if count == pairs]
    cause = "In durbin_watson(), effects that change between adjacent rows (with weights, all effects)"
    moving = effect_directions(sample, steady, _MAX_LEVELS, cause, "Use wooldridge() after panel().")
    return [combination(moving.demeaned, vector) for vector in moving.to_basis.T]
