"""Which of several models have the same rows and effects, and so can be summed together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

from polars_econ.aggregate.totals import totals
from polars_econ.expr.tree import ONE, Expr, all_of, count_if, walk
from polars_econ.formula.columns import Columns, Key
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Table
from polars_econ.sample.row_filter import RowFilter


class _Need(NamedTuple):
    """A number or a category that a row must have."""

    expr: Expr
    is_key: bool

    @property
    def has_lag(self) -> bool:
        return any(node.op == "lag" for node in walk([self.expr]))


_Needs: TypeAlias = frozenset[_Need]


def by_sample(formulas: Mapping[str, Formula], rows: Table) -> list[list[str]]:
    """The models' names, in sets with the same effects that drop the same rows for the same reasons."""
    needs = {name: _needs(formula) for name, formula in formulas.items()}
    # What all the models need cannot tell them apart.
    common = frozenset.intersection(*needs.values())
    never_lacking = _never_lacking(frozenset().union(*needs.values()) - common, rows)
    lacking = {name: needed - common - never_lacking for name, needed in needs.items()}
    alike = _alike(list(dict.fromkeys(lacking.values())), _without_lags(common), rows)
    sets: defaultdict[tuple[_Needs, tuple[Key, ...]], list[str]] = defaultdict(list)
    for name, formula in formulas.items():
        sets[alike[lacking[name]], formula.effects].append(name)
    return list(sets.values())


def _needs(formula: Formula) -> _Needs:
    values = [_Need(factor.value, is_key=False) for factor in formula.factors if factor.value is not None]
    keys = [_Need(factor.key, is_key=True) for factor in formula.factors if factor.key is not None]
    return frozenset([*values, *keys])


def _without_lags(needs: _Needs) -> _Needs:
    """Lags are not counted: they take joins, and nearly always drop rows of their own."""
    return frozenset(need for need in needs if not need.has_lag)


def _row_filter(needs: Collection[_Need], rows: Table) -> RowFilter:
    has_keys = all_of(Columns(rows.source).present(need.expr) for need in needs if need.is_key)
    return RowFilter([need.expr for need in needs if not need.is_key], has_keys, weight=ONE)


def _never_lacking(needs: _Needs, rows: Table) -> _Needs:
    counted = list(_without_lags(needs))
    counts = totals(rows, [count_if(~_row_filter([need], rows).valid) for need in counted])
    return frozenset(need for need, lacking in zip(counted, counts, strict=True) if not lacking)


def _alike(sets: list[_Needs], common: _Needs, rows: Table) -> dict[_Needs, _Needs]:
    """For each set of needs, one that keeps the same rows, as when two columns are missing together.

    Two sets do so if their union keeps as many rows as each.
    """
    alike = {needs: needs for needs in sets}
    counted = [needs for needs in sets if needs == _without_lags(needs)]
    if len(counted) < 2:
        return alike
    sizes = dict(zip(counted, _sizes([needs | common for needs in counted], rows), strict=True))
    first_of_size = {size: needs for needs, size in reversed(sizes.items())}
    pairs = [(needs, first_of_size[size]) for needs, size in sizes.items() if first_of_size[size] != needs]
    union_sizes = _sizes([needs | first | common for needs, first in pairs], rows)
    return alike | {
        needs: first for (needs, first), size in zip(pairs, union_sizes, strict=True) if size == sizes[needs]
    }


def _sizes(sets: list[_Needs], rows: Table) -> list[tuple[float, ...]]:
    """For each set, the rows with nothing missing, and those with nothing infinite either."""
    filters = [_row_filter(needs, rows) for needs in sets]
    counts = totals(rows, [count_if(kept) for each in filters for kept in (each.complete, each.valid)])
    return list(map(tuple, counts.reshape(-1, 2).tolist()))
