"""Cut x into bins of equal counts, and regress the outcome on those and the controls together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.covariance.base import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.causal.binscatter.bins import inner_edges, rule_of_thumb
from polars_econ.estimators.causal.binscatter.levels import bin_levels
from polars_econ.estimators.causal.formulas import first_number, require_plain
from polars_econ.estimators.causal.spread import Spread
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.linear.terms import require_rows
from polars_econ.expr.tree import Expr, bin_of, dummy, sum_of
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import critical_value
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options

_REPORTED = ("fit", "std_error", "conf_low", "conf_high", "n")


def binscatter(
    source: Source, formula: Formula, options: Options, kind: Vcov, *, bins: int | None, level: float
) -> DataFrame:
    # 1. The rows, with singletons: they count in the bins and in the effects' means
    require_plain(formula, "binscatter", takes_effects=True)
    x = first_number(formula, "binscatter")
    _check_variable(formula, x)
    controls = replace(formula, terms=formula.terms[1:])
    sample = sample_builder(source, controls, replace(options, keep_singletons=True), {x.name: x.expr}).survey()
    design = design_on(sample, controls)

    # 2. The bins
    spread = Spread.of(sample, x.expr)
    if spread.low == spread.high:
        raise EconError(f"{x.name!r} is constant in the sample, so it cannot be cut into bins. Check it.")
    edges = inner_edges(spread, bins or rule_of_thumb(design, spread, kind))
    if not len(edges):
        raise EconError(f"Nearly every row has the greatest value of {x.name!r}, which leaves one bin. Raise bins=.")
    place = bin_of(x.expr, edges)
    groups = Groups((place,), frame_of({"bin": np.arange(len(edges) + 1)}))
    wanted = [sum_of(sample.repeats), sum_of(sample.repeats * x.expr), sum_of(sample.weight)]
    counts, x_sums, weights = totals(sample.table, wanted, groups).T

    # 3. Their levels
    model = _regression(design, x, place, bins=len(counts))
    levels, errors = bin_levels(model, weights / weights.sum(), kind)
    margin = critical_value(level, np.inf) * errors
    reported = (levels, errors, levels - margin, levels + margin, counts.round().astype(np.int64))
    return frame_of({x.name: x_sums / counts, **dict(zip(_REPORTED, reported, strict=True))})


def _check_variable(formula: Formula, x: Column) -> None:
    if x.name in _REPORTED:
        raise EconError(f"The result has its own column {x.name!r}. Rename that variable, or write I({x.name}).")
    if any(factor.value is x.expr for term in formula.terms[1:] for factor in term):
        raise EconError(f"{x.name!r} is cut into bins, so it cannot also be in a control. Remove that term.")


def _regression(design: Design, x: Column, place: Expr, bins: int) -> LinearModel:
    """The bins come last, so that one is collinear only if the controls or effects leave its level undetermined."""
    flags = [Column(f"bin {j + 1}", dummy([place], [j])) for j in range(1, bins)]
    design = replace(design, coding=replace(design.coding, exogenous=(*design.coding.exogenous, *flags)))
    space = design.space()
    is_independent = space.independent[:-1]
    require_rows(design, space, terms=int(is_independent.sum()))
    if not is_independent[-len(flags) :].all():
        raise EconError(
            f"The controls or absorbed effects determine some bins of {x.name!r}, as when it is constant within an "
            "effect's levels, so those bins cannot be compared. Remove that control or effect."
        )
    return least_squares(design, space)
