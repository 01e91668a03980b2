"""Where `by=` changes what a term means: lags that stop at a group's edge, and base levels that a group lacks."""

from __future__ import annotations

import warnings
from dataclasses import replace

from polars_econ.absorb.design import Design
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.errors import EconWarning, warn
from polars_econ.estimators.grouped.outcomes import Outcome
from polars_econ.expr.tree import ONE, Array, Expr, all_of, any_of, col, count, count_if, max_of, min_of, total, walk
from polars_econ.formula.coding import code
from polars_econ.formula.columns import Key
from polars_econ.formula.expressions import lag
from polars_econ.formula.factors import Factor
from polars_econ.plan.tables import Lagged
from polars_econ.sample.periods import PanelIndex


def grouped_index(index: PanelIndex, by: Key) -> PanelIndex:
    """Lags stay within each group, unless a group is a single period and so could have none."""
    if index.time in by.columns:
        return index
    return replace(index, by=by.columns, entity=tuple(dict.fromkeys(by.columns + index.entity)))


def warn_of_lost_lags(design: Design, index: PanelIndex, by: Key) -> None:
    """`index` is the user's. A lag is lost where the entity has that period, but in another group."""
    nodes = walk(column.expr for column in design.columns)
    distances = {node.value for node in nodes if node.op == "lag"}
    if not distances or index.time is None or index.time in by.columns or set(by.columns) <= set(index.entity):
        return
    timeline = design.sample.timeline
    entity = tuple(map(col, index.entity))
    rows = timeline.rows.filter(all_of(map(timeline.columns.present, (*entity, *by.exprs, col(index.time)))))
    changes_group = any_of(~min_of(key).eq(max_of(key)) for key in by.exprs)
    (movers,) = totals(rows.group(*entity), [count_if(changes_group)])
    if not movers:
        return
    (repeated,) = totals(rows.group(*entity, timeline.period), [count_if(count() > 1.0)])
    if repeated:
        return  # the groups reuse the same entities and times, so each is a panel of its own
    elsewhere = any_of(~lag(key, distance).eq(key) for key in by.exprs for distance in sorted(distances))
    (lost,) = totals(Lagged(rows, entity, timeline.period), [count_if(elsewhere)])
    if lost:
        warn(
            f"Lags stay within each by= group, so {lost:,.0f} rows whose lag lies in another group of {by.name!r} are "
            "dropped. To keep them, add the lag as a column first, with pl.col(...).econ.lag()."
        )


def with_base_notes(outcomes: list[Outcome], design: Design, groups: Groups) -> list[Outcome]:
    """A group without a category's first level takes its own, and then the same names stand for other contrasts."""
    names = {column.name for column in (*design.coding.exogenous, *design.coding.endogenous)}
    fitted = {i: outcome for i, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    if all(names <= {*estimate.terms, *estimate.collinear} for estimate in fitted.values()):
        return outcomes
    for name, is_absent in _absent_bases(design, groups).items():
        lacking = [i for i in fitted if is_absent[i]]
        note = f"Warning: this group lacks the first level of {name!r}, so its base level is not the other groups'."
        for i in lacking:
            fitted[i] = replace(fitted[i], notes=(*fitted[i].notes, note))
        if lacking:
            warn(
                f"{len(lacking):,} of {len(outcomes):,} groups lack the first level of {name!r} and take another as "
                "their base, so terms of the same name are different contrasts. Choose a level that every group has, "
                "as in C(g, ref='b')."
            )
    return [fitted.get(i, outcome) for i, outcome in enumerate(outcomes)]


def _absent_bases(design: Design, groups: Groups) -> dict[str, Array]:
    """For each category whose terms are contrasts with its first level: which groups have no row at that level."""
    factors = [factor for factor in design.formula.factors if _has_default_base(factor, design)]
    if not factors:
        return {}
    at_base = [count_if(total(_other_levels(factor, design)) < 0.5) for factor in factors]
    counts = totals(design.sample.table, at_base, groups)
    return {factor.name: counts[:, j] == 0 for j, factor in enumerate(factors)}


def _has_default_base(factor: Factor, design: Design) -> bool:
    coding = design.coding
    if factor.key is None or factor.references:
        return False
    if factor.affixes:
        return factor.value is None and any(name.startswith(factor.affixes[0]) for name in coding.base_terms)
    return any(f"{factor.name}[T." in column.name for column in (*coding.exogenous, *coding.endogenous))


def _other_levels(factor: Factor, design: Design) -> list[Expr]:
    """The dummies of every level but the first."""
    alone = replace(design.formula, terms=((factor,),), intercept=True, effects=(), endogenous=(), instruments=())
    with warnings.catch_warnings(action="ignore", category=EconWarning):  # they were given when it was first coded
        columns = code(alone, design.sample.columns, design.sample.table).exogenous
    return [column.expr for column in columns if column.expr is not ONE]
