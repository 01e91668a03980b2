"""A fitted dynamic panel: its covariances, predictions and tests."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from polars_econ.aggregate.totals import sums
from polars_econ.covariance.base import Covariance, shown
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.sandwich import sandwich
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, whole_number
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.gmm.steps import LinearStep
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.estimators.panel.clusters import Clusters
from polars_econ.estimators.panel.conditions import PanelConditions, Unsupported, generalised_root
from polars_econ.estimators.panel.equations import FEWER_INSTRUMENTS, Equations
from polars_econ.estimators.panel.instruments import Roles
from polars_econ.estimators.panel.specification import Panel, entity_sample
from polars_econ.expr.tree import ONE, Array, Expr, all_of, any_of, dot, dummy, is_finite, total
from polars_econ.formula.columns import Columns, Key
from polars_econ.formula.expressions import lag
from polars_econ.numerics.inference import Test, chi2_test, z_test
from polars_econ.sample.sample import Sample

_NORMAL = np.asarray(np.inf)  # as degrees of freedom


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicModel(Model):
    panel: Panel
    method: str
    sample: Sample
    roles: Roles
    conditions: PanelConditions
    first: LinearStep
    final: LinearStep
    #: The final step's, with Windmeijer's correction after two steps. It has a zero row for each dropped term.
    bread: Array
    _serial_tests: dict[int, Test] = field(default_factory=dict)

    @property
    def is_two_step(self) -> bool:
        return self.final is not self.first

    @property
    def equations(self) -> Equations:
        return self.conditions.equations

    @property
    def kept(self) -> list[int]:
        return list(self.conditions.kept)

    def covariance(self, kind: Vcov) -> Covariance:
        """A sandwich around the first step's moments. Its only factor is G/(G−1)."""
        key = cluster_key(kind, self.panel, self.method, is_two_step=self.is_two_step)
        bread = self.bread[self.kept]
        if kind.is_iid:
            root = sandwich(bread, self._shock_variance(self.first) * self.conditions.products.zhz)
            return Covariance(kind, root, df=_NORMAL, description="iid in levels, s² = Σ Δe²/2(N−K)")

        clusters = self.conditions.clusters
        if key.name == clusters.name:
            meat = self.conditions.covariance(self.first.coef)
        else:
            clusters = Clusters.of(key, self.panel.entity, self.equations)
            meat = clusters.gram(self.equations.moments(self.first.coef))
        factor = clusters.count / (clusters.count - 1) if kind.has_factor else 1.0
        details = [f"clustered by {key.name} ({clusters.count:,})"]
        if self.is_two_step:
            details.append("Windmeijer-corrected")
        details.append(f"G/(G−1) = {shown(factor)}" if kind.has_factor else "no factor")
        root = sandwich(bread, factor * meat)
        return Covariance(kind, root, df=_NORMAL, description=", ".join(details), max_rank=clusters.count - 1)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        self.sample.verify()
        return replace(estimate, covariance=self.covariance(kind))

    def scores(self) -> Scores:
        """One row an entity: X′Z·W·Z′e, with Windmeijer's term after two steps."""
        self.sample.verify()
        equations = self.equations
        bread = self.bread[self.kept]
        jacobian = self.final.root @ self.final.jacobian
        entities = entity_sample(self.sample, equations.table.filter(equations.is_used), equations.counts.entities)
        return Scores(entities, equations.moments(self.first.coef), bread, to_terms=jacobian.T @ jacobian @ bread)

    def predictor(self) -> Predictor:
        """In levels for a system, and otherwise in differences."""
        equations = self.equations
        period = self.sample.timeline.period
        in_levels = self.method == "system"

        def transformed(expr: Expr) -> Expr:
            return expr if in_levels else expr - lag(expr, 1)

        def time_dummy(t: int) -> Expr:
            return dummy([period], [t]) if in_levels else dummy([period], [t]) - dummy([period], [t + 1])

        constant = [ONE] if equations.has_intercept else []
        regressors = [transformed(column.expr) for column in self.roles.regressors]
        columns = [*constant, *regressors, *map(time_dummy, equations.dummy_periods)]
        gradient = tuple(columns[j] for j in self.kept)
        known = [is_finite(total(map(abs, regressors)))]
        if self.panel.time_effects:
            estimated = (equation.period for equation in equations.all if equation.is_level == in_levels)
            known.append(any_of(map(period.eq, estimated)))
        return Predictor(
            index=dot(gradient, self.final.coef[self.kept]),
            gradient=gradient,
            outcome=transformed(self.roles.outcome.expr),
            known=all_of(known),
            panel=self.sample.timeline.settled_index,
        )

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        """The effects within a period, over the rows that have a residual."""
        self.sample.verify()
        predictor = self.predictor()
        assert predictor.outcome is not None
        is_used = predictor.known & is_finite(predictor.outcome) & self.panel.is_counted
        return self.panel.mean_in_levels(estimate, replace(self.sample, table=self.sample.rows.filter(is_used)))

    def sargan(self, estimate: Estimate) -> Test:
        """J for the weight that is efficient under iid shocks."""
        step = self.conditions.minimise(generalised_root(self.conditions.products.zhz))
        statistic = step.objective / self._shock_variance(step)
        _require_surplus(step)
        errors = "iid, with no entity effects" if self.method == "system" else "iid"
        null = f"the instruments are valid, and the errors in levels are {errors}"
        return chi2_test("Sargan test", statistic, step.surplus, null)

    def hansen_j(self, estimate: Estimate | None = None) -> Test:
        """At the two-step estimate, whichever was fitted."""
        clusters = self.conditions.clusters
        if clusters.count <= len(self.first.root):
            raise Unsupported(
                f"Hansen's test needs more values of {clusters.name!r} ({clusters.count:,}) than instruments "
                f"({len(self.first.root):,}). {FEWER_INSTRUMENTS}"
            )
        step = self.final if self.is_two_step else self.conditions.efficient_step(self.first.coef)
        _require_surplus(step)
        return step.hansen_j("the instruments are valid", name="Hansen J test")

    def ar(self, estimate: Estimate, order: int) -> Test:
        order = whole_number("order", order, 1)
        if order not in self._serial_tests:
            self.sample.verify()
        return self.serial_test(order)

    def serial_test(self, order: int) -> Test:
        if order not in self._serial_tests:
            periods = "period" if order == 1 else "periods"
            null = f"differenced errors {order} {periods} apart are uncorrelated"
            self._serial_tests[order] = z_test(f"Arellano–Bond AR({order}) test", self._serial_z(order), null)
        return self._serial_tests[order]

    def _serial_z(self, order: int) -> float:
        """Σ Δe·lag(Δe) over its standard error, which allows for the error in the coefficients."""
        equations = self.equations
        coef = self.final.coef
        too_few_periods = Unsupported(f"Too few periods: no entity has differenced residuals {order} apart.")
        residuals = {equation.period: equation.residual(coef) for equation in equations.differenced}
        lagged = [
            (equation, residuals[equation.period - order])
            for equation in equations.differenced
            if equation.period - order in residuals
        ]
        if not lagged:
            raise too_few_periods
        product = total(residuals[equation.period] * earlier for equation, earlier in lagged)
        *with_moments, squares = self.conditions.clusters.cross([*equations.moments(coef), product], [product])[:, 0]
        if not squares:
            raise too_few_periods
        summed, *slopes = sums(equations.table, [product, *equations.weighted_regressors(lagged)])

        through_coef = slopes @ self.bread
        of_coef = through_coef @ self.conditions.covariance(self.first.coef) @ through_coef
        with_coef = slopes @ self.final.bread @ with_moments
        variance = squares - 2 * with_coef + of_coef
        if variance <= 0:
            raise Unsupported(f"The AR({order}) test's variance is estimated below zero. It needs more entities.")
        return float(summed / math.sqrt(variance))

    def _shock_variance(self, step: LinearStep) -> float:
        """Σ Δe² / 2(N − K)."""
        df = self.equations.counts.differences - len(self.kept)
        if df < 1:
            raise Unsupported("There are no more differenced rows than terms, so the errors' variance is unknown.")
        return self.conditions.products.differenced_ssr(step.coef) / (2 * df)


def cluster_key(kind: Vcov, panel: Panel, method: str, *, is_two_step: bool) -> Key:
    """The column whose groups are independent under this covariance, if the model allows it."""
    if kind.is_plain_sandwich and len(kind.cluster_columns) == 1:
        return Columns(panel.source).key(kind.cluster_columns[0])
    if kind.is_iid and method != "system" and not is_two_step:
        return panel.entity
    raise EconError(
        "dynamic_panel()'s errors are robust by entity already: leave vcov= out. It also takes cluster= on one column "
        "that nests the entities, and vcov='iid' for one step on differences."
    )


def _require_surplus(step: LinearStep) -> None:
    if not step.surplus:
        raise Unsupported("The model is exactly identified, so it has no over-identifying restriction to test.")
