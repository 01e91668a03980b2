"""A formula applied to a source: the sample and its columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from polars_econ.absorb.projection import ExtraSums, project
from polars_econ.absorb.space import Space, build_space
from polars_econ.engines.session import session
from polars_econ.expr.tree import ONE, Array, Expr, where
from polars_econ.formula.coding import Coding, Column, Learnt, code, learn, outcome_column, with_learnt_outcome
from polars_econ.formula.columns import Columns
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder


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
    """No column if the outcome is a category, which its model codes."""
    return [outcome_column(formula)] if formula.outcome and formula.outcome.key is None else []


def _ordered(formula: Formula, coding: Coding) -> list[Column]:
    return [*coding.exogenous, *coding.instruments, *coding.endogenous, *_outcome(formula)]


def sample_builder(
    source: Source, formula: Formula, options: Options, extra: Mapping[str, Expr] | None = None
) -> SampleBuilder:
    values = {factor.name: factor.value for factor in formula.factors if factor.value is not None}
    categories = [factor.key for factor in formula.factors if factor.key is not None]
    declared = [factor.key for factor in formula.factors if factor.key is not None and factor.declared]
    if formula.has_bases:  # which are learnt from the sample, in scans of their own
        options = replace(options, many_passes=True)
    return SampleBuilder(Columns(source), options, {**values, **(extra or {})}, categories, formula.effects, declared)


def prepare(source: Source, formula: Formula, options: Options, extra: Mapping[str, Expr] | None = None) -> Design:
    """Find the sample and code the terms. `extra` are further float expressions that must be finite."""
    with session(source):
        return design_on(sample_builder(source, formula, options, extra).survey(), formula)


def design_on(sample: Sample, formula: Formula, learnt: Learnt | None = None) -> Design:
    learnt = learnt or learn(formula.factors, sample.columns, sample.table, sample.repeats)
    formula = with_learnt_outcome(formula, learnt)
    return Design(formula, sample, code(formula, sample.columns, sample.table, learnt=learnt))


def prepare_linear(source: Source, formula: Formula, options: Options) -> tuple[Design, Space]:
    """`prepare` and `Design.space` together."""
    with session(source):
        builder = sample_builder(source, formula, options)
        if not builder.is_staged:
            return _in_one_scan(builder, formula)
        design = design_on(builder.survey(), formula)
        return design, design.space()


def _in_one_scan(builder: SampleBuilder, formula: Formula) -> tuple[Design, Space]:
    """A model of numbers alone is summed in the scan that counts its rows, with the dropped ones as zeros."""
    coding = code(formula, builder.timeline.columns, builder.rows)
    columns = _ordered(formula, coding)
    zeroed = [where(builder.valid, column.expr, 0.0) for column in columns]
    weight = ONE if builder.weight is ONE else where(builder.valid, builder.weight, 0.0)
    tallies: list[Array] = []
    first = project(builder.rows, zeroed, weight, None, ExtraSums(builder.tally(), tallies.append))
    sample = builder.survey(tallies[0])
    first = replace(first, table=sample.table, columns=tuple(column.expr for column in columns), weight=sample.weight)
    return Design(formula, sample, coding), build_space(sample.table, columns, sample.weight, None, first)
