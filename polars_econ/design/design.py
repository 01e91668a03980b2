"""A formula applied to a source: the sample and its columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from polars_econ.algebra.expr import ONE, Array, Expr, sum_of, where
from polars_econ.design.coding import Coding, Column, code
from polars_econ.design.columns import Columns
from polars_econ.design.effects import Effect, Effects, count_effects, level_counts
from polars_econ.design.formula import Formula
from polars_econ.design.projection import Rider, project
from polars_econ.design.sample import Options, Sample, Screen, Tally
from polars_econ.design.space import Space, build_space
from polars_econ.engines.plan import Source
from polars_econ.engines.session import session
from polars_econ.engines.totals import totals


@dataclass(frozen=True, eq=False)
class Design:
    formula: Formula
    sample: Sample
    coding: Coding

    @property
    def outcome(self) -> Column:
        return _outcome(self.formula)[0]

    @property
    def columns(self) -> list[Column]:
        """In the order that least squares takes them: exogenous, instruments, endogenous, outcome."""
        return _ordered(self.formula, self.coding)

    def space(self) -> Space:
        return build_space(self.sample.table, self.columns, self.sample.weight, self.sample.effects)


def _outcome(formula: Formula) -> list[Column]:
    return [Column(f.name, f.value) for f in [formula.outcome] if f and f.value is not None]


def _ordered(formula: Formula, coding: Coding) -> list[Column]:
    return [*coding.exogenous, *coding.instruments, *coding.endogenous, *_outcome(formula)]


def screen_for(source: Source, formula: Formula, options: Options, extra: Mapping[str, Expr] | None = None) -> Screen:
    values = {factor.name: factor.value for factor in formula.factors if factor.value is not None}
    categories = [factor.key for factor in formula.factors if factor.key is not None]
    declared = [factor.key for factor in formula.factors if factor.key is not None and factor.declared]
    return Screen(Columns(source), options, {**values, **(extra or {})}, categories, formula.effects, declared)


def prepare(source: Source, formula: Formula, options: Options, extra: Mapping[str, Expr] | None = None) -> Design:
    """Find the sample and code the terms. `extra` are further float expressions that must be finite."""
    with session(source):
        return design_on(screen_for(source, formula, options, extra).survey(), formula)


def design_on(sample: Sample, formula: Formula) -> Design:
    return Design(formula, sample, code(formula, sample.columns, sample.table))


class _RowsAreDropped(Exception):
    def __init__(self, tally: Array) -> None:
        self.tally = tally


def prepare_linear(source: Source, formula: Formula, options: Options) -> tuple[Design, Space]:
    """`prepare` and `Design.space` together, counting the rows in the scan that sums them wherever that is possible."""
    with session(source):
        screen, tally = screen_for(source, formula, options), None
        if all(factor.key is None for factor in formula.factors):
            try:
                if found := _count_while_summing(screen, formula):
                    return found
            except _RowsAreDropped as dropped:
                tally = dropped.tally
        design = design_on(screen.survey(tally), formula)
        return design, design.space()


def _count_while_summing(screen: Screen, formula: Formula) -> tuple[Design, Space] | None:
    """Without effects, dropped rows are summed as zeros. With them, hope that no row is dropped."""
    coding = code(formula, screen.timeline.columns, screen.rows)
    columns = _ordered(formula, coding)
    exprs, weight, effects = [column.expr for column in columns], screen.weight, None
    repeats, drops_singletons = weight if screen.options.frequency else ONE, not screen.options.keep_singletons
    if len(formula.effects) == 1:
        effects = Effects((Effect(formula.effects[0], 0),))  # counted below, from its sums
    elif formula.effects:
        effects = count_effects(screen.rows, formula.effects, repeats)
        if effects.has_singletons and drops_singletons:
            return None
    else:
        exprs = [where(screen.valid, expr, 0.0) for expr in exprs]
        weight = ONE if weight is ONE else where(screen.valid, weight, 0.0)
    tallies: list[Array] = []

    def accept(tally: Array) -> None:
        tallies.append(tally)
        if effects and (Tally.of(tally).dropped or not Tally.of(tally).kept):
            raise _RowsAreDropped(tally)

    first = project(screen.rows, exprs, weight, effects, Rider(screen.tally(), accept, [sum_of(repeats)]))
    if len(formula.effects) == 1 and first.levels:
        levels, singletons = totals(first.levels, level_counts(repeats))
        if singletons and drops_singletons:
            raise _RowsAreDropped(tallies[0])
        effects = Effects((Effect(formula.effects[0], int(levels)),))
        first = replace(first, effects=effects, rank=int(levels))
    sample = screen.sample(tallies[0], effects)
    first = replace(first, table=sample.table, columns=tuple(column.expr for column in columns), weight=sample.weight)
    return Design(formula, sample, coding), build_space(sample.table, columns, sample.weight, effects, first)
