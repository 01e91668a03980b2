"""Least squares in a moving or expanding window, as one lazy query.

A running total from which old rows are subtracted would keep the rounding of every outlier that it ever held. Here
each window is two parts, whose sums only ever add rows of the window itself: see `Windows`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from polars_econ.absorb.design import design_on, sample_builder
from polars_econ.engines.session import export
from polars_econ.errors import EconError, listing
from polars_econ.estimators.series.moments import Moments, pairs, solve
from polars_econ.estimators.series.plain import require_plain
from polars_econ.expr.tree import Expr, all_of, call, coalesce, col, node, total, walk, where
from polars_econ.formula.columns import Columns
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.plan.windows import WindowPart, Windows
from polars_econ.sample.options import Options
from polars_econ.sample.periods import PanelIndex, Timeline
from polars_econ.sample.sample import Sample
from polars_econ.sample.steps import floor_divide

MAX_TERMS = 16  # the query grows with the cube of their number
_LONGEST_WINDOW = 2**31  # periods; an engine may multiply it by a number of rows


def rolling(
    source: Source, formula: Formula, options: Options, by: tuple[str, ...], window: int | None, min_periods: int
) -> Any:
    """A row for each (`by`, time) of the source, as a lazy frame of its library."""
    time = options.index.time
    assert time is not None
    require_plain("rolling", formula)
    _check_window(window, min_periods, by, time)

    index = replace(options.index, entity=tuple(dict.fromkeys(by + options.index.entity)))
    builder = sample_builder(source, formula, _sample_options(formula, options, index))
    design = design_on(builder.survey(), formula)
    terms = [column.name for column in design.coding.exogenous]
    if len(terms) > MAX_TERMS:
        raise EconError(f"rolling() takes up to {MAX_TERMS} terms, and this model has {len(terms):,}. Use fewer.")

    timeline = builder.timeline if builder.timeline.index.time else Timeline(Columns(source), source, index)
    keys = [timeline.columns.level(col(name)) for name in (*by, time)]
    timeline.check_staggering(tuple(keys[:-1]))
    windows = Windows(
        builder.rows.filter(all_of(map(timeline.columns.present, keys))),
        within=tuple(keys[:-1]),
        time=keys[-1],
        period=timeline.period,
        length=window,
        block=None if window is None else floor_divide(timeline.period, window),
        included=builder.valid,
    )

    variables = [column.expr for column in design.columns[formula.intercept :]]
    moments = _window_moments(windows, variables, design.sample)
    has_periods = total(part.periods for part in windows.parts) >= float(min_periods)
    estimates = solve(moments, intercept=formula.intercept).columns(terms, has_periods)
    results = {"nobs": call("int", moments.nobs), **estimates}
    if taken := [name for name in (*by, time) if name in results]:
        raise EconError(f"rolling() gives a column {listing(taken)} of its own. Rename that key in the data.")
    return export(windows, {name: node("raw", value=name) for name in (*by, time)} | results)


def _check_window(window: int | None, min_periods: int, by: tuple[str, ...], time: str) -> None:
    if time in by:
        raise EconError(f"{time!r} is both time= and in by=. For a fit in each period, use reg(by={time!r}).")
    if window is not None and window > _LONGEST_WINDOW:
        raise EconError(f"window is at most {_LONGEST_WINDOW:,} periods. For all earlier ones, pass window=None.")
    if window is not None and min_periods > window:
        raise EconError(f"min_periods={min_periods} is more than window={window}, so nothing could be estimated.")


def _sample_options(formula: Formula, options: Options, index: PanelIndex) -> Options:
    """The sample is only counted here, so it is not staged unless lags or categories need that."""
    values = [factor.value for factor in formula.factors if factor.value is not None]
    keys = [factor.key for factor in formula.factors if factor.key is not None]
    has_lags = any(expr.op == "lag" for expr in walk([*values, *keys]))
    return replace(options, index=index if has_lags else PanelIndex(), many_passes=False)


def _window_moments(windows: Windows, variables: Sequence[Expr], sample: Sample) -> Moments:
    parts = [_part_moments(part, variables, sample) for part in windows.parts]
    return parts[0].moments if len(parts) == 1 else _pooled(*parts)


class _Part(NamedTuple):
    """Each mean is also kept as two terms, since their sum rounds off digits that a difference of means needs."""

    moments: Moments
    origins: list[Expr]
    offsets: list[Expr]


def _part_moments(part: WindowPart, variables: Sequence[Expr], sample: Sample) -> _Part:
    """All zero if the part has no rows."""
    weight = part.sum(sample.weight)
    reciprocal = where(weight > 0.0, 1.0 / weight, 0.0)
    sums = [part.sum(sample.weight, variable) for variable in variables]
    offsets = [summed * reciprocal for summed in sums]
    origins = [coalesce(part.origin(variable), 0.0) for variable in variables]
    moments = Moments(
        nobs=part.sum(sample.repeats),
        weight=weight,
        means=[origin + offset for origin, offset in zip(origins, offsets, strict=True)],
        products={
            (i, j): part.sum(sample.weight, variables[i], variables[j]) - sums[i] * offsets[j]
            for i, j in pairs(len(variables))
        },
    )
    return _Part(moments, origins, offsets)


def _pooled(one: _Part, other: _Part) -> Moments:
    """The moments of two sets of rows together, by the formula of Chan, Golub and LeVeque."""
    first, second = one.moments, other.moments
    weight = first.weight + second.weight
    first_share = first.weight / weight
    second_share = second.weight / weight
    gaps = [(one.origins[j] - other.origins[j]) + (one.offsets[j] - other.offsets[j]) for j in range(len(one.origins))]
    weighted_gaps = [first.weight * second_share * gap for gap in gaps]
    return Moments(
        nobs=first.nobs + second.nobs,
        weight=weight,
        means=[first_share * a + second_share * b for a, b in zip(first.means, second.means, strict=True)],
        products={
            (i, j): first.products[i, j] + second.products[i, j] + weighted_gaps[i] * gaps[j] for i, j in first.products
        },
    )
