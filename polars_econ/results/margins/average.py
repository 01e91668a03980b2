"""Row effects averaged over the sample or its groups, in one scan, with errors by the delta method."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_econ.aggregate.families import dummies
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import WHOLE, Groups, sums, totals
from polars_econ.covariance.base import Covariance
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import Estimate, Model
from polars_econ.estimators.linear.prediction import known_rows
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, all_of, count_if, is_finite, where
from polars_econ.numerics.inference import check_level
from polars_econ.plan.tables import Table
from polars_econ.results.coefficients import Coefficients
from polars_econ.results.effects import in_source_types
from polars_econ.results.margins.absorbed import errors_with_effects
from polars_econ.results.margins.identified import Identification
from polars_econ.results.margins.row_effects import RowEffect, RowEffects
from polars_econ.results.margins.settings import Settings
from polars_econ.results.margins.variables import Variable, slope_columns, terms_of, variables_of
from polars_econ.sample.sample import Sample

MAX_GROUPS = 10_000
#: Where absorbed effects move the margins, each is a column to demean.
MAX_WITH_EFFECTS = 2000


class _Margin(NamedTuple):
    """What one row of the result averages, in each group."""

    setting: int
    outcome: str | None
    variable: str
    effect: RowEffect
    is_identified: Expr


class _Partition(NamedTuple):
    """The rows to average over, in their groups."""

    table: Table
    weight: Expr
    groups: Groups
    #: A row for each group, under the user's names.
    keys: pl.DataFrame

    def sums(self, columns: Sequence[Expr]) -> Array:
        """Weighted, with a row for each group even if there is only one."""
        return np.atleast_2d(sums(self.table, [self.weight * column for column in columns], self.groups))


def margins(estimate: Estimate, level: float, at: Mapping[str, Any] | None, by: Any) -> pl.DataFrame:
    check_level(level)
    with estimate.open_model() as model:
        function = model.mean_function(estimate)
        used = [*(term.expr for term in terms_of(function.design)), *(index.offset for index in function.indices)]
        settings = Settings(at, model.sample.columns, used)
        _check_absorbed_columns(function, settings)
        variables = variables_of(function.design, function.columns)
        partition = _partition(function.design.sample, by)

        identification = Identification(function)
        wanted = _margins(function, variables, settings, identification)
        averages, gradient, weights = _averages(wanted, partition, len(function.columns))
        if any(index.effects is not ZERO for index in function.indices):
            errors = _errors_with_effects(model, estimate, wanted, partition, gradient) / weights
            df = np.full(errors.shape, estimate.errors.df)
        else:
            errors, df = _delta_method(function.covariance, gradient / weights[..., None])

    is_null = np.isnan(averages)
    if is_null.any():
        identification.warn_of(
            [margin.variable for margin in itertools.compress(wanted, np.atleast_1d(is_null.any(axis=0)))]
        )
    names = [margin.variable for _ in averages for margin in wanted]
    results = Coefficients(names, averages.ravel(), np.where(is_null, np.nan, errors).ravel(), df.ravel())
    return _labelled(results.tidy(level), wanted, settings, partition)


def _check_absorbed_columns(function: MeanFunction, settings: Settings) -> None:
    absorbed = {name for effect in function.design.formula.effects for name in effect.columns}
    absorbed |= slope_columns(function.design)
    if not function.is_linear and (names := [name for name in settings.names if name in absorbed]):
        raise EconError(f"at= cannot set {listing(names)}, whose effects are absorbed. Use by=, or fit them with C().")


def _partition(sample: Sample, by: Any) -> _Partition:
    """A row that lacks a key is in no group."""
    if by is None:
        return _Partition(sample.table, sample.weight, WHOLE, pl.DataFrame())
    key = sample.columns.key(by)
    sample.verify()
    table = sample.table.filter(all_of(map(sample.columns.present, key.exprs)))
    levels = collect(table.group(*key.exprs), key.exprs, MAX_GROUPS + 1)
    if levels.is_empty():
        raise EconError(f"No row of the sample has a value of {key.name!r}. Choose another by= column.")
    if levels.height > MAX_GROUPS:
        raise EconError(f"by={key.name!r} makes over {MAX_GROUPS:,} groups, which is the limit. Bin it, or use at=.")
    levels = levels.sort(levels.columns)
    keys = levels.rename(dict(zip(levels.columns, key.columns, strict=True)))
    return _Partition(table, sample.weight, Groups(key.exprs, levels), in_source_types(keys, sample.source.schema))


def _margins(
    function: MeanFunction, variables: Sequence[Variable], settings: Settings, identification: Identification
) -> list[_Margin]:
    offsets = [index.offset for index in function.indices]
    columns = [column.expr for column in (*function.columns, *terms_of(function.design))]
    is_known = all_of([known_rows(function.design), *map(is_finite, offsets)])
    moved = [expr for variable in variables for expr in variable.exprs]
    applied = settings.apply([is_known, *offsets, *columns, *moved])
    if settings.names:
        _require_fitted_values(function.design.sample, settings, [setting[is_known] for setting in applied])

    wanted = []
    for place, setting in enumerate(applied):
        effects = RowEffects(function, setting)
        for (outcome, mean), variable in itertools.product(function.means.items(), variables):
            is_identified = identification.holds(variable, setting)
            wanted.append(_Margin(place, outcome, variable.name, effects.of(variable, mean), is_identified))
    return wanted


def _require_fitted_values(sample: Sample, settings: Settings, is_known: Sequence[Expr]) -> None:
    lacking = totals(sample.table, [count_if(~condition) for condition in is_known])
    if lacking.any():
        raise EconError(
            f"The model has no fitted value at {settings.describe(int(lacking.argmax()))}: a level is not in the "
            "sample, or a term is not finite there. Choose other values for at=."
        )


def _averages(wanted: Sequence[_Margin], partition: _Partition, size: int) -> tuple[Array, Array, Array]:
    """By group and margin: the average, NaN if it is not identified; its sum's gradient; and the sum of weights."""
    values = [margin.effect.value for margin in wanted]
    doubts = [where(margin.is_identified, 0.0, 1.0) for margin in wanted]
    parts = {(m, j): part for m, margin in enumerate(wanted) for j, part in margin.effect.gradient.items()}
    summed = partition.sums([ONE, *values, *doubts, *parts.values()])
    weights, value_sums, doubt_sums, part_sums = np.split(summed, np.cumsum([1, len(values), len(doubts)]), axis=1)

    gradient = _deferred_gradient(wanted, partition, (len(summed), len(wanted), size))
    for (m, j), part_sum in zip(parts, part_sums.T, strict=True):
        gradient[:, m, j] = part_sum
    if (is_infinite := ~np.isfinite(value_sums + gradient.sum(axis=-1))).any():
        names = dict.fromkeys(margin.variable for margin in itertools.compress(wanted, is_infinite.any(axis=0)))
        raise EconError(
            f"The marginal effects of {listing(names)} are not finite on some rows, as the slope of sqrt(x) is at 0. "
            "Change the term, or choose the values with at=."
        )
    return np.where(doubt_sums > 0, np.nan, value_sums / weights), gradient, weights


def _deferred_gradient(wanted: Sequence[_Margin], partition: _Partition, shape: tuple[int, int, int]) -> Array:
    """The entries for wide categories, from a Gram matrix for each setting, which sums their dummies by grouping."""
    gradient = np.zeros(shape)
    for _, of_setting in itertools.groupby(enumerate(wanted), key=lambda pair: pair[1].setting):
        pairs = {(m, j): pair for m, margin in of_setting for j, pair in margin.effect.deferred.items()}
        if not pairs:
            continue
        place = {expr: i for i, expr in enumerate(dict.fromkeys(itertools.chain(*pairs.values())))}
        products = gram(partition.table, list(place), partition.weight, partition.groups)
        for (m, j), (slope, column) in pairs.items():
            gradient[:, m, j] = products[..., place[slope], place[column]]
    return gradient


def _delta_method(covariance: Covariance | None, gradient: Array) -> tuple[Array, Array]:
    """The errors, and their degrees of freedom."""
    shape = gradient.shape[:-1]
    if covariance is None:
        return np.full(shape, np.nan), np.full(shape, np.inf)
    df = np.full(shape, covariance.df, dtype=float)
    varies = gradient.any(axis=-1)
    if covariance.contrast_df and varies.any():
        df[varies] = covariance.contrast_df(gradient[varies])
    return np.linalg.norm(gradient @ covariance.root, axis=-1), df


def _errors_with_effects(
    model: Model, estimate: Estimate, wanted: Sequence[_Margin], partition: _Partition, gradient: Array
) -> Array:
    shape = gradient.shape[:-1]
    if (count := len(gradient) * len(wanted)) > MAX_WITH_EFFECTS:
        raise EconError(
            f"These are {count:,} marginal effects, and with absorbed effects in a nonlinear model the limit is "
            f"{MAX_WITH_EFFECTS:,}. Use fewer groups in by=, or fewer values in at=."
        )
    groups = partition.groups
    slopes = [margin.effect.slopes[0] for margin in wanted]
    if groups.levels is not None:
        slopes = [where(flag > 0.5, slope, 0.0) for flag in dummies(groups.keys, groups.levels) for slope in slopes]
    by_sum = gradient.reshape(len(slopes), -1)
    return errors_with_effects(model, estimate.errors.kind, slopes, by_sum).reshape(shape)


def _labelled(
    results: pl.DataFrame, wanted: Sequence[_Margin], settings: Settings, partition: _Partition
) -> pl.DataFrame:
    """The results, which run through the groups, led by their settings, groups and outcomes, and in that order."""
    group_of_row, margin_of_row = np.divmod(np.arange(results.height), len(wanted))
    setting_of_row = np.array([margin.setting for margin in wanted])[margin_of_row]
    outcomes = pl.Series("outcome", [margin.outcome for margin in wanted], pl.String)
    leading = [
        *(column.gather(setting_of_row) for column in settings.grid),
        *(column.gather(group_of_row) for column in partition.keys),
        *([] if outcomes.has_nulls() else [outcomes.gather(margin_of_row)]),
    ]
    names = [*(column.name for column in leading), *results.columns]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise EconError(
            f"The result would have two columns named {listing(repeated)}. Name a column in only one of at= and by=, "
            "and rename one that has the name of a result."
        )
    return pl.DataFrame([*leading, *results])[np.argsort(setting_of_row, kind="stable")]
