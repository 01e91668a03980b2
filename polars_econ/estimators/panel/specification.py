"""What was asked of a panel model, and the formulas and samples that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from polars_econ.absorb.design import Design, prepare
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.kinds.cluster import Adjustment, Cluster
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.expr.tree import ONE, TRUE, Expr, all_of, coalesce, col, dummy, is_finite, log, where
from polars_econ.formula.coding import INTERCEPT, Coding, Column, code, outcome_column
from polars_econ.formula.columns import Columns, Key
from polars_econ.formula.expressions import lag, read_option
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source, Table
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class Panel:
    """`formula` is the user's, without the entity and time effects."""

    source: Source
    formula: Formula
    options: Options
    time_effects: bool

    def __post_init__(self) -> None:
        index = self.options.index
        if not index.entity or index.time is None:
            raise EconError("A panel model needs both entity= and time=, as in entity='firm', time='year'.")
        if index.time in index.entity:
            raise EconError(f"{index.time!r} is given as both the entity and the time. Name two different columns.")
        if not isinstance(self.time_effects, bool):
            raise EconError(f"time_effects is True or False; got {self.time_effects!r}.")

    @property
    def entity(self) -> Key:
        """Without the `by=` columns, which are constant in a group's fit."""
        index = self.options.index
        return Columns(self.source).key([name for name in index.entity if name not in index.by] or index.entity)

    @property
    def time(self) -> Key:
        return Columns(self.source).key([str(self.options.index.time)])

    @property
    def outcome(self) -> Column:
        return outcome_column(self.formula)

    @property
    def pooled(self) -> Formula:
        """The formula with every effect but the entity's."""
        effects = [*self.formula.effects, self.time] if self.time_effects else self.formula.effects
        others = (effect for effect in dict.fromkeys(effects) if set(effect.columns) != set(self.entity.columns))
        return replace(self.formula, effects=tuple(others))

    @property
    def within(self) -> Formula:
        return replace(self.formula, effects=(self.entity, *self.pooled.effects))

    def differenced(self, coding: Coding) -> Formula:
        """Each column less its value a period earlier. The intercept and the effects stay as they are."""
        outcome, *columns = (Column(name, expr - lag(expr, 1)) for name, expr in (self.outcome, *coding.exogenous))
        terms = tuple((Factor(*column),) for column in columns)
        return replace(self.pooled, outcome=Factor(f"diff({outcome.name})", outcome.expr), terms=terms)

    @property
    def is_counted(self) -> Expr:
        """Whether a row has the weight and clusters of an observation. To be a lag, it needs neither."""
        columns = Columns(self.source)
        options = self.options
        keys = [name for name in options.keys if name not in (*options.index.entity, options.index.time)]
        conditions = [columns.present(col(name)) for name in keys]
        if options.weights is not None:
            weight = read_option("weights", options.weights, columns)
            conditions.append(is_finite(weight) & ~weight.eq(0.0))
        return all_of(conditions)

    def _coding_of_differenced_rows(self) -> Coding:
        """With the levels of the observations, and of the rows that they are differenced against."""
        counted = where(self.is_counted, 1.0)
        extra = {}
        if counted is not ONE:
            extra["the weights or clusters"] = coalesce(counted, lag(counted, -1))
        options = replace(self.options, weights=None, keys=())
        return prepare(self.source, replace(self.formula, effects=()), options, extra).coding

    def _coding_in_levels(self) -> Coding:
        if any(factor.key is not None for factor in self.formula.factors) or self.formula.has_bases:
            return self._coding_of_differenced_rows()
        return code(self.formula, Columns(self.source), self.source)

    def mean_in_levels(self, estimate: Estimate, sample: Sample) -> MeanFunction:
        """For a fit in differences, whose marginal effects are those of the formula as it was written."""
        coding = self._coding_in_levels()
        terms = tuple(column for column in coding.exogenous if column.name != INTERCEPT)
        by_name = dict(terms)
        # The other terms are a constant and the periods' dummies, which no variable moves.
        columns = [Column(name, by_name.get(name, ONE)) for name in estimate.terms]
        design = Design(self.formula, sample, replace(coding, exogenous=terms))
        return MeanFunction.linear(design, columns, estimate.coef, estimate.covariance)

    def coding(self) -> Coding:
        """The columns without the intercept, fit for lagging: a category's are missing where it is, and not zero."""
        coding = self._coding_in_levels()

        def guarded(expr: Expr) -> Expr:
            if expr.op != "dummy":
                return expr
            slope, *keys = expr.args
            known = all_of([coding.seen, *map(Columns(self.source).present, keys)])
            return where(known, dummy(keys, expr.value)) * slope

        def fit_for_lags(columns: Sequence[Column]) -> tuple[Column, ...]:
            return tuple(Column(name, guarded(expr)) for name, expr in columns if (name, expr) != (INTERCEPT, ONE))

        return replace(
            coding,
            exogenous=fit_for_lags(coding.exogenous),
            endogenous=fit_for_lags(coding.endogenous),
            instruments=fit_for_lags(coding.instruments),
        )


def entity_sample(rows: Sample, table: Table, entities: int, weight: Expr = ONE) -> Sample:
    """The sample whose observations are the entities of `table`."""
    sample = Sample(table, TRUE, table, entities, entities, weight, False, rows.dropped, rows.timeline, None)
    return sample if weight is ONE else replace(sample, log_precision=float(sums(table, [log(weight)])[0]))


def cluster_on(entity: Sequence[str], adjust: Adjustment) -> Cluster:
    return Cluster(entity[0] if len(entity) == 1 else "^".join(f"`{name}`" for name in entity), adjust=adjust)


def not_nested(cluster: str, entity: Key) -> EconError:
    return EconError(
        f"{cluster!r} changes within {entity.name!r}, and this model needs each entity to lie in one cluster. "
        f"Cluster on {entity.name!r} or on a coarser column."
    )
