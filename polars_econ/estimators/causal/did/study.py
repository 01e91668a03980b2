"""The sample of a staggered design, with its cohorts and times numbered."""

from __future__ import annotations

from dataclasses import dataclass

from polars_econ.errors import EconError
from polars_econ.estimators.causal.did.slots import Slots
from polars_econ.estimators.causal.did.specification import Specification
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.coding import Column
from polars_econ.sample.sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """Cohorts are numbered in order, with the never treated last, and so are times. Arrays are cohorts × times."""

    spec: Specification
    sample: Sample
    outcome: Column
    covariates: tuple[Column, ...]
    slots: Slots
    #: Of the treated cohorts.
    cohort_names: tuple[str, ...]
    time_names: tuple[str, ...]
    #: t − g, which is −∞ for the never treated.
    event_times: Array
    row_counts: Array
    n_entities: int
    n_clusters: int
    n_dropped_cohorts: int

    @property
    def entity(self) -> tuple[Expr, ...]:
        """Empty for repeated cross-sections."""
        return self.spec.entity.exprs if self.spec.entity else ()

    @property
    def cluster(self) -> tuple[Expr, ...]:
        """Empty if each row is a cluster."""
        return self.spec.cluster.exprs if self.spec.cluster else ()

    @property
    def clusters_are_entities(self) -> bool:
        return bool(self.entity) and self.n_clusters == self.n_entities

    @property
    def is_balanced(self) -> bool:
        """For Callaway–Sant'Anna, where no entity has a time twice."""
        return self.sample.row_count == self.n_entities * self.slots.shape[1]

    @property
    def is_untreated(self) -> Array:
        """Before treatment and its anticipation."""
        return self.event_times < -self.spec.anticipation

    @property
    def bases(self) -> Array:
        """Each treated cohort's last untreated time."""
        return self.is_untreated[:-1].sum(axis=1) - 1

    def mean(self, column: Expr) -> float:
        total, weight = self.sample.sums(self.sample.weight * column, self.sample.weight)
        return float(total / weight)

    def cell_names(self, cohorts: Array, periods: Array) -> tuple[str, ...]:
        pairs = zip(cohorts, periods, strict=True)
        return tuple(f"ATT({self.cohort_names[cohort]}, {self.time_names[period]})" for cohort, period in pairs)

    def require_cells(self, is_estimable: Array) -> None:
        if not is_estimable.any():
            remedy = "If each entity is seen once, leave out entity=." if self.entity else "Use longer periods."
            raise EconError(
                "Every cell is empty: no cohort is seen both at its base time and at another, with a comparison group "
                f"at the same two times. {remedy}"
            )
