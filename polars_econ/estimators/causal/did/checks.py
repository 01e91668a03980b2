"""What a staggered design needs of its rows: a cohort, a cluster and sometimes a weight that entities keep."""

from __future__ import annotations

from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.estimators.causal.did.clock import NEVER, Clock, how_to_derive_cohorts
from polars_econ.estimators.causal.did.specification import Specification
from polars_econ.expr.tree import Array, Expr, count, count_if, max_of, min_of
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Table
from polars_econ.sample.sample import Sample


def refuse_treatment_indicator(spec: Specification, cohorts: Array, times: Array) -> None:
    """`cohorts` and `times` are the pairs that occur. A true cohort 1 has rows before time 1."""
    if _is_zero_or_one(cohorts) and not (times[cohorts == 1] < 1).any():
        raise _treatment_as_cohort(spec)


def _is_zero_or_one(cohorts: Array) -> bool:
    return set(cohorts.tolist()) - {NEVER} == {1.0}


def _treatment_as_cohort(spec: Specification) -> EconError:
    entity = spec.entity.columns if spec.entity else ()
    return EconError(
        f"{spec.cohort!r} is 0 or 1, like a treatment, and cohort= needs the time of first treatment. "
        f"{how_to_derive_cohorts(spec.time, spec.cohort, entity)}"
    )


def check_entities(spec: Specification, entity: Key, sample: Sample, clock: Clock, cohorts: Array) -> int:
    """Raise if something changes within an entity that must not. Gives the number of entities."""
    entities = sample.table.group(*entity.exprs)
    changes_cohort = _changes(clock.cohort)
    changes_weight = _changes(sample.weight)
    counts = totals(entities, [count(), count_if(changes_cohort), count_if(changes_weight)])
    n_entities, n_changing_cohort, n_changing_weight = map(round, counts)

    if n_changing_cohort and _is_zero_or_one(cohorts):
        raise _treatment_as_cohort(spec)
    if n_changing_cohort:
        raise EconError(
            f"The cohort {spec.cohort!r} varies within {n_changing_cohort:,} of the entities, such as "
            f"{_first(entities.filter(changes_cohort), entity.columns, entity.exprs)}. Give every row of an entity its "
            "first treated time, also the rows before it; null or 0 means never treated."
        )
    if spec.method == "callaway-santanna":
        if n_changing_weight:
            raise EconError(
                f"The weights vary within {n_changing_weight:,} of the entities, and Callaway–Sant'Anna weighs whole "
                "entities. Use one weight for each, such as its first, or method='imputation'."
            )
        _require_one_row_a_time(spec, entity, sample, clock)
    if spec.cluster and not set(spec.cluster.columns) <= set(entity.columns):
        _require_nested(entity, spec.cluster, sample, n_entities)
    return n_entities


def _changes(value: Expr) -> Expr:
    return min_of(value) < max_of(value)


def _first(rows: Table, names: tuple[str, ...], keys: tuple[Expr, ...]) -> str:
    values = collect(rows, keys, 1).row(0)
    return ", ".join(f"{name} = {value!r}" for name, value in zip(names, values, strict=True))


def _require_one_row_a_time(spec: Specification, entity: Key, sample: Sample, clock: Clock) -> None:
    repeated = sample.table.group(*entity.exprs, clock.time).filter(count() > 1.0)
    if totals(repeated, [count()])[0]:
        raise EconError(
            f"{_first(repeated, entity.columns, entity.exprs)} has more than one row at the same {spec.time!r}. "
            "Remove or combine the duplicates. For repeated cross-sections, leave out entity= and pass cluster=."
        )


def _require_nested(entity: Key, cluster: Key, sample: Sample, n_entities: int) -> None:
    if count_groups(sample, (*entity.exprs, *cluster.exprs)) > n_entities:
        raise EconError(
            f"{cluster.name!r} changes within {entity.name!r}, and did() needs each entity to lie in one cluster. "
            f"Cluster on {entity.name!r} or on a coarser column."
        )


def count_groups(sample: Sample, keys: tuple[Expr, ...]) -> int:
    return round(totals(sample.table.group(*keys), [count()])[0])
