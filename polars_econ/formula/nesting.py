"""Whether a term is constant within the levels of an absorbed effect or a category, which then explains it."""

from __future__ import annotations

from collections.abc import Collection

from polars_econ.engines.session import collect
from polars_econ.expr.tree import Expr, count, max_of, min_of
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Table


class Groupings:
    """The groupings of a sample's rows for which a formula has a constant in every level."""

    def __init__(self, table: Table, formula: Formula) -> None:
        self._table = table
        self._keys = [effect.exprs for effect in formula.effects if effect.has_constant]
        for factor, *others in formula.terms:
            if factor.key is not None and factor.value is None and not others and len(factor.references) <= 1:
                self._keys.append((factor.key,))

    def explain(self, factors: Collection[Factor]) -> bool:
        """Whether one grouping fixes the value of every factor. It scans the rows."""
        return bool(factors) and any(all(self._is_fixed(factor, keys) for factor in factors) for keys in self._keys)

    def _is_fixed(self, factor: Factor, keys: tuple[Expr, ...]) -> bool:
        varying = []
        if factor.value is not None:
            varying.append(self._table.group(*keys).filter(min_of(factor.value) < max_of(factor.value)))
        if factor.key is not None and factor.key not in keys:
            varying.append(self._table.group(*keys, factor.key).group(*keys).filter(count() > 1.0))
        return all(collect(levels, keys, 1).is_empty() for levels in varying)
