"""Sums over a moving window of periods, as a step of a plan."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from polars_econ.expr.tree import Expr, node
from polars_econ.plan.tables import Derived

_OPERATORS = ("part_origin", "part_sum", "part_periods")


class WindowPart(Enum):
    """Time is cut into blocks as long as the window, which therefore has a part in each of two blocks."""

    #: From the start of the row's own block to the row's period.
    RECENT = "recent"
    #: From the start of the window to the end of the block before.
    EARLIER = "earlier"

    def origin(self, x: Expr) -> Expr:
        """x on the part's included row that is nearest to the cut. If it has none: null, or any finite number."""
        return node("part_origin", x, value=self)

    def sum(self, weight: Expr, *factors: Expr) -> Expr:
        """Σ weight · Π (factor − its origin) over the part's included rows; 0 if there are none."""
        return node("part_sum", weight, *factors, value=self)

    @property
    def periods(self) -> Expr:
        """How many of the part's periods have an included row, as a float."""
        return node("part_periods", value=self)


@dataclass(eq=False, kw_only=True)
class Windows(Derived):
    """One row of the child for each (`within`, `time`), with sums over the `length` periods that end at its own.

    Each part's sums run outwards from the cut, so they cost the same for any length, never subtract, and hold nothing
    of a row outside the window: not even as their origin. With no `length`, all of the past is the recent part.
    """

    within: tuple[Expr, ...]
    time: Expr
    period: Expr
    length: int | None
    #: ⌊period / length⌋
    block: Expr | None
    #: Whether a row counts in the sums. It is never null.
    included: Expr

    def provides(self, expr: Expr) -> bool:
        return expr.op in _OPERATORS or self.child.provides(expr)

    @property
    def parts(self) -> tuple[WindowPart, ...]:
        return (WindowPart.RECENT,) if self.length is None else (WindowPart.RECENT, WindowPart.EARLIER)

    def columns_for(self, needed: Iterable[Expr]) -> WindowColumns:
        needed = list(needed)
        results = [expr for expr in needed if expr.op in _OPERATORS]
        carried = [expr for expr in needed if expr.op not in _OPERATORS]
        centred = [x for expr in results for x in (expr.args[1:] if expr.op == "part_sum" else expr.args)]
        weights = [expr.args[0] for expr in results if expr.op == "part_sum"]
        blocks = [] if self.block is None else [self.block]
        read = [*carried, *self.within, self.time, self.period, *blocks, self.included, *weights, *centred]
        return WindowColumns(results, carried, list(dict.fromkeys(centred)), list(dict.fromkeys(read)))


class WindowColumns(NamedTuple):
    """What is asked of `Windows`, sorted by what an engine has to do for it."""

    #: The origins, sums and counts of periods.
    results: list[Expr]
    #: The child's own columns, which are passed on.
    carried: list[Expr]
    #: The child's expressions that have an origin.
    centred: list[Expr]
    #: Everything that is read from the child.
    read: list[Expr]
