"""A SQL query under construction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from polars_econ.expr.tree import Expr

_ROW_BY_ROW = frozenset(["staged", "kept", "computed", "columns"])


@dataclass(frozen=True)
class Query:
    """A chain of named steps, of which the last is the result."""

    steps: Mapping[str, str]
    #: The expressions that are columns of the result.
    have: frozenset[Expr]
    #: Objects outside the database that the steps read by name.
    bindings: Mapping[str, Any] = field(default_factory=dict)
    #: What the steps do: "source", "staged", "kept", "joined", "groups" and so on.
    roles: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        return next(reversed(list(self.steps)))

    @property
    def is_stored(self) -> bool:
        """Whether the result is a temporary table as it stands."""
        return self.roles == {"staged"}

    @property
    def is_cheap_to_repeat(self) -> bool:
        """Whether it only filters a temporary table and computes columns from it."""
        return self.roles <= _ROW_BY_ROW

    @property
    def is_one_plain_grouping(self) -> bool:
        """Whether it groups such rows, with no join."""
        return self.roles - _ROW_BY_ROW == {"groups"}

    def text(self, final: str) -> str:
        steps = ",\n".join(f"{name} AS (\n  {step}\n)" for name, step in self.steps.items())
        return f"WITH {steps}\n{final}"
