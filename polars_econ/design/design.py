"""A formula applied to a source: the sample and its columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from polars_econ.algebra.expr import ONE, Array, Expr, sum_of, where
from polars_econ.design.coding import Coding, Column, code
from polars_econ.design.columns import Columns
from polars_econ.design.effects import Effect, Effects, count_effects, level_counts
from polars_econ.design.formula import Formula
from polars_econ.design.projection import Projection, Rider, project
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
    """Carries the tally, if it is a true one."""

    def __init__(self, tally: Array | None = None) -> None:
        self.tally = tally


def prepare_linear(source: Source, formula: Formula, options: Options) -> tuple[Design, Space]:
    """`prepare` and `Design.space` together, counting the rows in the scan that sums them wherever that is possible."""
    with session(source) as engine:
        screen, tally = screen_for(source, formula, options), None
        engine.will_rescan(screen.stored)
        if all(factor.key is None for factor in formula.factors):
            # A hope that fails costs a scan, which a costly source can afford only where it is staged.
            may_hope = formula.effects or not engine.describe_source()[0]
            if may_hope and not engine.glimpses(screen.rows, ~screen.valid):
                try:
                    return _sum_every_row(screen, formula)
                except _RowsAreDropped as dropped:
                    tally = dropped.tally
            if not formula.effects:
                return _sum_with_zeros(screen, formula)
        design = design_on(screen.survey(tally), formula)
        return design, design.space()


def _sum_every_row(screen: Screen, formula: Formula) -> tuple[Design, Space]:
    """Hope that no row is dropped."""
    coding = code(formula, screen.timeline.columns, screen.rows)
    repeats, effects = screen.weight if screen.options.frequency else ONE, None
    drops_singletons = not screen.options.keep_singletons
    if len(formula.effects) == 1:
        effects = Effects((Effect(formula.effects[0], 0),))  # counted below, from its sums
    elif formula.effects:
        effects = count_effects(screen.rows, formula.effects, repeats)
        if effects.has_singletons and drops_singletons:
            raise _RowsAreDropped
    tallies: list[Array] = []

    def accept(tally: Array) -> None:
        if not Tally.of(tally).keeps_every_row:
            raise _RowsAreDropped
        tallies.append(tally)

    exprs = [column.expr for column in _ordered(formula, coding)]
    first = project(
        screen.rows, exprs, screen.weight, effects, Rider(screen.hopeful_tally(), accept, [sum_of(repeats)])
    )
    if len(formula.effects) == 1 and first.levels:
        levels, singletons = totals(first.levels, level_counts(repeats))
        if singletons and drops_singletons:
            raise _RowsAreDropped(tallies[0])
        effects = Effects((Effect(formula.effects[0], int(levels)),))
        first = replace(first, effects=effects, rank=int(levels))
    return _with_space(Design(formula, screen.sample(tallies[0], effects), coding), first)


def _sum_with_zeros(screen: Screen, formula: Formula) -> tuple[Design, Space]:
    """Without effects, dropped rows can be summed as zeros."""
    coding = code(formula, screen.timeline.columns, screen.rows)
    exprs = [where(screen.valid, column.expr, 0.0) for column in _ordered(formula, coding)]
    weight = ONE if screen.weight is ONE else where(screen.valid, screen.weight, 0.0)
    tallies: list[Array] = []
    first = project(screen.rows, exprs, weight, None, Rider(screen.tally(), tallies.append))
    return _with_space(Design(formula, screen.sample(tallies[0]), coding), first)


def _with_space(design: Design, first: Projection) -> tuple[Design, Space]:
    """`first` holds the sample's sums, which were taken before the sample was known."""
    sample, columns = design.sample, design.columns
    first = replace(first, table=sample.table, columns=tuple(column.expr for column in columns), weight=sample.weight)
    return design, build_space(sample.table, columns, sample.weight, sample.effects, first)
