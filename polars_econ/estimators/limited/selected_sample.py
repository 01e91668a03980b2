"""The sample of a selection model, whose unselected rows need neither the outcome nor its regressors."""

from __future__ import annotations

from dataclasses import dataclass

from polars_econ.absorb.design import Design, design_on, sample_builder
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError, after_dropping
from polars_econ.expr.tree import NULL, Expr, count_if, where
from polars_econ.formula.coding import outcome_column
from polars_econ.formula.columns import Columns
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options

SELECTION_PREFIX = "selection."


@dataclass(frozen=True, eq=False)
class SelectedSample:
    #: On every row.
    selection: Design
    #: On the rows that are selected.
    outcome: Design

    @property
    def is_selected(self) -> Expr:
        return self.selection.outcome.expr.eq(1.0)

    @property
    def side(self) -> Expr:
        """1 on the selected rows, and −1 on the others."""
        return 2.0 * self.selection.outcome.expr - 1.0


def selected_sample(source: Source, formula: Formula, selection: Formula, options: Options) -> SelectedSample:
    indicator = outcome_column(selection)
    is_selected = indicator.expr.eq(1.0)
    sample = sample_builder(source, selection, options, _needed_if(is_selected, formula, Columns(source))).survey()
    sample = sample.staged(*(expr for factor in (*formula.factors, *selection.factors) for expr in factor.exprs))
    selected, unselected = totals(sample.table, [count_if(is_selected), count_if(indicator.expr.eq(0.0))])
    if others := sample.row_count - selected - unselected:
        raise EconError(
            f"The selection {indicator.name!r} must be 0 or 1, and is not on {others:,.0f} rows. Recode it, as in "
            f"selection='I({indicator.name} > 0) ~ ...'."
        )
    if not (selected and unselected):
        raise EconError(
            f"{'Every' if selected else 'No'} row is selected by {indicator.name!r}{after_dropping(sample.dropped)}. "
            "The model needs rows of both kinds, each with the selection's regressors. Keep both in the data."
        )
    return SelectedSample(design_on(sample, selection), design_on(sample.narrowed(is_selected, "unselected"), formula))


def _needed_if(is_selected: Expr, formula: Formula, columns: Columns) -> dict[str, Expr]:
    """For each factor, a number that is finite unless a selected row lacks that factor."""
    needed = {}
    for factor in formula.factors:
        value = 0.0 if factor.value is None else factor.value
        if factor.key is not None:
            value = where(columns.present(factor.key), value, NULL)
        needed[f"{factor.name} on selected rows"] = where(is_selected, value, 0.0)
    return needed
