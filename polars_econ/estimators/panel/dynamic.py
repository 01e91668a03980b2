"""Anderson–Hsiao, Arellano–Bond and Blundell–Bond estimators, with their tests."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polars_econ.absorb.rounding import rounding_squares
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.base import Covariance, shown
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.sandwich import sandwich
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn, whole_number
from polars_econ.estimators.estimate import Estimate, Model, Predictor
from polars_econ.estimators.panel.clusters import Clusters, Step, minimise, windmeijer
from polars_econ.estimators.panel.equations import FEWER_INSTRUMENTS, CrossProducts, Equations
from polars_econ.estimators.panel.instruments import Roles, assign_roles
from polars_econ.estimators.panel.specification import Panel, entity_sample
from polars_econ.estimators.panel.wide import Wide, variables_of
from polars_econ.expr.tree import ONE, Array, all_of, any_of, dot, dummy, is_finite, total, where
from polars_econ.formula.columns import Columns, Key, label
from polars_econ.formula.expressions import lag
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test, chi2_test, z_test
from polars_econ.numerics.matrices import independent_columns, square_root, whitener
from polars_econ.plan.tables import Lagged, Source
from polars_econ.sample.selection import Options, Sample, Screen

_TITLES = {"difference": "Difference GMM", "system": "System GMM", "anderson-hsiao": "Anderson–Hsiao"}
_COLLINEAR = 1e-6  # of a column's length: a Gram matrix resolves little less
_EXACT = 1e-13
_LARGEST_SQUARE = 1e140


class Untestable(EconError):
    """A test that this fit's data cannot support. The summary leaves it out."""


@dataclass(frozen=True, eq=False)
class DynamicModel(Model):
    panel: Panel
    method: str
    sample: Sample
    roles: Roles
    equations: Equations
    clusters: Clusters
    products: CrossProducts
    kept: list[int]
    first: Step
    final: Step
    #: The covariance of the first step's moments, and the estimate's influence with Windmeijer's correction.
    meat: Array
    influence: Array
    _serial: dict[int, Test] = field(default_factory=dict)

    @property
    def is_two_step(self) -> bool:
        return self.final is not self.first

    def _shock_variance(self, step: Step) -> float:
        """Σ Δe² / 2(N − K)."""
        vector, df = np.append(-step.coef, 1.0), self.equations.differences - len(self.kept)
        if df < 1:
            raise Untestable("There are no more differenced rows than terms, so the errors' variance is unknown.")
        return float(vector @ self.products.differenced_cc @ vector) / (2 * df)

    def covariance(self, kind: Vcov) -> Covariance:
        key = _cluster_key(kind, self.panel, self.method, self.is_two_step)
        bread, infinite = self.influence[self.kept], np.asarray(np.inf)
        if not kind.cluster_columns:
            root = sandwich(bread, self._shock_variance(self.first) * self.products.zhz)
            return Covariance(kind, root, infinite, "iid in levels, s² = Σ Δe²/2(N−K)")
        clusters, meat = self.clusters, self.meat
        if key.name != clusters.name:
            clusters = Clusters.of(key, self.panel.entity, self.equations)
            meat = clusters.gram(self.equations.moments(self.first.coef))
        factor = clusters.count / (clusters.count - 1) if kind.has_factor else 1.0
        details = [
            f"clustered by {key.name} ({clusters.count:,})",
            *["Windmeijer-corrected"] * self.is_two_step,
            f"G/(G−1) = {shown(factor)}" if kind.has_factor else "no factor",
        ]
        return Covariance(kind, sandwich(bread, factor * meat), infinite, ", ".join(details), clusters.count - 1)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        self.sample.verify()
        return replace(estimate, covariance=self.covariance(kind))

    def scores(self) -> Scores:
        """One row an entity: X′Z·W·Z′e, with Windmeijer's term after two steps."""
        self.sample.verify()
        equations, bread = self.equations, self.influence[self.kept]
        slopes = self.final.root @ self.products.zc[:, self.kept]
        entities = entity_sample(self.sample, equations.table.filter(equations.is_used), equations.entities)
        return Scores(entities, equations.moments(self.first.coef), bread, to_terms=slopes.T @ slopes @ bread)

    def predictor(self) -> Predictor:
        equations, period, is_level = self.equations, self.sample.timeline.period, self.method == "system"
        outcome, *regressors = (
            expr if is_level else expr - lag(expr, 1) for _, expr in (self.roles.outcome, *self.roles.regressors)
        )
        dummies = [
            dummy([period], [t]) - (0.0 if is_level else dummy([period], [t + 1])) for t in equations.dummy_periods
        ]
        columns = [*[ONE] * equations.has_intercept, *regressors, *dummies]
        gradient = tuple(columns[j] for j in self.kept)
        estimated = any_of(period.eq(e.period) for e in equations.all if e.is_level == is_level)
        known = all_of([is_finite(total(map(abs, regressors))), *[estimated] * self.panel.time_effects])
        index = dot(gradient, self.final.coef[self.kept])
        return Predictor(index, gradient, outcome, known=known, panel=self.sample.timeline.settled_index)

    def _overidentified(self, name: str, statistic: float, step: Step, null: str) -> Test:
        if len(step.root) <= len(self.kept):
            raise Untestable("The model is exactly identified, so it has no over-identifying restriction to test.")
        return chi2_test(name, statistic, len(step.root) - len(self.kept), null)

    def sargan(self, estimate: Estimate | None = None) -> Test:
        products = self.products
        step = minimise(products.zc, _root(products.zhz), self.kept, self.equations.terms)
        errors = "iid, with no entity effects" if self.method == "system" else "iid"
        null = f"the instruments are valid, and the errors in levels are {errors}"
        return self._overidentified("Sargan test", step.criterion / self._shock_variance(step), step, null)

    def hansen_j(self, estimate: Estimate | None = None) -> Test:
        if self.clusters.count <= len(self.first.root):
            raise Untestable(
                f"Hansen's test needs more values of {self.clusters.name!r} ({self.clusters.count:,}) than instruments "
                f"({len(self.first.root):,}). {FEWER_INSTRUMENTS}"
            )
        step = _second_step(self.first, self.meat, self.products, self.kept, self.equations)
        return self._overidentified("Hansen J test", step.criterion, step, "the instruments are valid")

    def ar(self, estimate: Estimate, order: int) -> Test:
        order = whole_number("order", order, 1)
        if order not in self._serial:
            self.sample.verify()
        return self.serial_test(order)

    def serial_test(self, order: int) -> Test:
        """z = Σ Δe·lag(Δe) over its standard error, which allows for the error in the coefficients."""
        if order in self._serial:
            return self._serial[order]
        equations, coef = self.equations, self.final.coef
        errors = {e.period: e.residual(coef) for e in equations.all if not e.is_level}
        earlier = [
            (e, errors[e.period - order]) for e in equations.all if not e.is_level and e.period - order in errors
        ]
        product = total(errors[e.period] * before for e, before in earlier)
        squares = 0.0
        if earlier:
            *covariation, squares = self.clusters.cross([*equations.moments(coef), product], [product])[:, 0]
        if not squares:
            raise Untestable(f"Too few periods: no entity has differenced residuals {order} apart.")
        summed, *slopes = sums(equations.table, [product, *equations.weighted_regressors(earlier)])
        spread = slopes @ self.influence
        variance = squares - 2 * (slopes @ self.final.influence @ covariation) + spread @ self.meat @ spread
        if variance <= 0:
            raise Untestable(f"The AR({order}) test's variance is estimated below zero. It needs more entities.")
        null = f"differenced errors {order} period{'s' * (order > 1)} apart are uncorrelated"
        self._serial[order] = z_test(f"Arellano–Bond AR({order}) test", summed / math.sqrt(variance), null)
        return self._serial[order]


def dynamic_panel(
    source: Source,
    formula: Formula,
    options: Options,
    kind: Vcov,
    *,
    gmm: Mapping[str, Any] | None,
    method: str,
    steps: int,
    collapse: bool,
    time_effects: bool,
) -> Estimate:
    panel = Panel(source, formula, options, time_effects)
    if formula.effects:
        raise EconError(
            "dynamic_panel() absorbs no effects: differencing removes the entity's, and time_effects=True adds the "
            "periods'. Write others as C(g) terms."
        )
    key, roles = _cluster_key(kind, panel, method, steps == 2), assign_roles(panel, gmm, method)
    has_cluster = where(panel.is_counted, 1.0)
    variables = variables_of([*roles.exprs, has_cluster])
    # An incomplete row can still be another's lag or instrument, so only the entity and time are screened.
    values = {f"{label(v)} {i}": where(is_finite(v), v, 0.0) for i, v in enumerate(variables)}
    sample = Screen(Columns(source), replace(options, keys=()), values).survey()
    equations = Equations(
        sample,
        Wide(sample, variables),
        roles,
        has_cluster,
        system=method == "system",
        intercept=formula.intercept,
        collapse=collapse or method == "anderson-hsiao",
        time_effects=time_effects,
    )
    clusters, products = Clusters.of(key, panel.entity, equations), equations.cross_products()
    _check_sizes(equations, products, roles)
    kept, products = _drop_collinear(equations, products, _rounding(sample, roles, equations, products))
    weight = products.zz if method == "anderson-hsiao" else products.zhz
    first = final = minimise(products.zc, _root(weight), kept, equations.terms)
    _check_instruments(len(first.root), int(np.count_nonzero(np.diag(weight))), clusters)
    errors = np.append(-first.coef, 1.0)
    if errors @ products.differenced_cc @ errors <= _EXACT * products.differenced_cc[-1, -1]:
        raise EconError(f"The changes in {roles.outcome.name!r} are zero or fitted exactly, so GMM is not defined.")
    meat, influence = clusters.gram(equations.moments(first.coef)), first.influence
    if steps == 2:
        final = _second_step(first, meat, products, kept, equations)
        if len(final.root) < len(first.root) <= clusters.count - 1:
            warn(
                f"The two-step weight has rank {len(final.root)} for {len(first.root)} instruments, as some period "
                f"has very few entities. A generalised inverse is used. Drop that period, or use steps=1."
            )
        influence = windmeijer(equations, clusters, first, final)
    timeline = sample.timeline
    sample = replace(sample, rows=Lagged(timeline.rows, timeline.entity, timeline.period))
    model = DynamicModel(
        panel, method, sample, roles, equations, clusters, products, kept, first, final, meat, influence
    )
    return _summarise(model, kind, collapse)


def _cluster_key(kind: Vcov, panel: Panel, method: str, is_two_step: bool) -> Key:
    """The column whose groups are independent under this covariance, if the model allows it."""
    if kind.is_plain_sandwich and len(kind.cluster_columns) == 1:
        return Columns(panel.source).key(kind.cluster_columns[0])
    if kind.is_iid and method != "system" and not is_two_step:
        return panel.entity
    raise EconError(
        "dynamic_panel()'s errors are robust by entity already: leave vcov= out. It also takes cluster= on one column "
        "that nests the entities, and vcov='iid' for one step on differences."
    )


def _root(moments: Array) -> Array:
    """The root of a generalised inverse, with zeros for the instruments that are zero."""
    used = np.flatnonzero(np.diag(moments))
    found = whitener(moments[np.ix_(used, used)])
    root = np.zeros((len(found), len(moments)))
    root[:, used] = found
    return root


def _second_step(first: Step, meat: Array, products: CrossProducts, kept: list[int], equations: Equations) -> Step:
    # The rank is judged after the first step's whitening, where only the residuals can lower it.
    values, vectors = np.linalg.eigh(first.root @ meat @ first.root.T)
    used = values > 1e-11 * values.max()
    root = (vectors[:, used] / np.sqrt(values[used])).T @ first.root
    if not used.all():
        # No inverse exists. Moore and Penrose's is what other packages use, though it depends on the units.
        values, vectors = (found[..., len(meat) - used.sum() :] for found in np.linalg.eigh(meat))
        root = (vectors[:, values > 0] / np.sqrt(values[values > 0])).T
    if len(root) < len(kept):
        raise Untestable(f"Too few entities or clusters to weigh the moments of {len(kept)} terms. Use steps=1.")
    try:
        return minimise(products.zc, root, kept, equations.terms)
    except EconError as error:
        raise Untestable(f"The two-step weight is too singular to use. {error}") from None


def _check_sizes(equations: Equations, products: CrossProducts, roles: Roles) -> None:
    """The moments' covariance has fourth powers of the data."""
    names = [*map(repr, [*equations.terms, roles.outcome.name]), *["an instrument"] * len(products.zz)]
    for name, square in zip(names, [*np.diag(products.cc), *np.diag(products.zz)], strict=True):
        if square and not 1 / _LARGEST_SQUARE < square < _LARGEST_SQUARE:
            size = "small" if square < 1 else "large"
            raise EconError(f"The values of {name} are too {size} for floating point. Rescale them.")


def _rounding(sample: Sample, roles: Roles, equations: Equations, products: CrossProducts) -> Array:
    """For each term, the sum of squares that the rounding of its differences could give it."""
    own = slice(equations.has_intercept, equations.has_intercept + len(roles.regressors))
    changes = [expr - lag(expr, 1) for _, expr in roles.regressors]
    found = np.zeros(len(equations.terms))
    found[own] = rounding_squares(sample.table, changes, ONE, products.cc[own, own])
    return found


def _drop_collinear(equations: Equations, products: CrossProducts, rounding: Array) -> tuple[list[int], CrossProducts]:
    """The terms to keep, and the products without the others' instruments. Time effects take precedence."""
    terms, size = equations.terms, len(equations.terms)
    own = range(equations.has_intercept, size - len(equations.dummy_periods))
    order = [*(j for j in range(size) if j not in own), *own]
    coordinates = square_root(products.cc[np.ix_(order, order)]).T * (np.diag(products.cc)[order] > rounding[order])
    kept = sorted(order[i] for i in independent_columns(coordinates, _COLLINEAR))
    if not kept:
        raise EconError("The model has no term that changes over time. Add one, such as a lag of the outcome.")
    dropped = [name for j, name in enumerate(terms) if j not in kept]
    if dropped:
        warn(f"Dropped as collinear with the effects and earlier terms: {listing(dropped)}.")
    used = np.array([key not in dropped for key in equations.slots], dtype=bool)
    return kept, products._replace(zz=products.zz * np.outer(used, used), zhz=products.zhz * np.outer(used, used))


def _check_instruments(rank: int, asked: int, clusters: Clusters) -> None:
    if asked > clusters.count:
        warn(
            f"The {asked:,} instruments outnumber the {clusters.count:,} entities or clusters of {clusters.name!r}. "
            f"The estimates lean towards least squares, and the two-step weight is singular. {FEWER_INSTRUMENTS}"
        )
    elif rank < asked:
        warn(
            f"{asked - rank:,} of the {asked:,} instruments are collinear with the others and were dropped. This "
            "happens when a period has few entities, or when a variable's level dwarfs its changes: centre it then."
        )


def _summarise(model: DynamicModel, kind: Vcov, collapse: bool) -> Estimate:
    equations, sample, roles = model.equations, model.sample, model.roles
    terms = tuple(equations.terms[j] for j in model.kept)
    collinear = tuple(name for name in equations.terms if name not in terms)
    standard = [name for name, _ in roles.standard if name not in collinear]
    lagged = ", ".join(map(str, roles.lagged)) + " (collapsed)" * collapse
    instruments = [
        *[lagged] * bool(roles.lagged),
        *["their differences, for the levels"] * (bool(roles.lagged) and model.method == "system"),
        *[", ".join(standard)] * bool(standard),
        *["time effects"] * model.panel.time_effects,
    ]
    notes = [f"Instruments: {'; '.join(instruments)}."]
    for test in (model.hansen_j, lambda: model.serial_test(1), lambda: model.serial_test(2)):
        with suppress(Untestable):
            notes.append(repr(test()).splitlines()[0])
    sample.verify()
    unused = {"missing": sample.nobs + sample.dropped.get("missing", 0) - equations.nobs}
    steps = "" if model.method == "anderson-hsiao" else ", two steps" if model.is_two_step else ", one step"
    return Estimate(
        method=_TITLES[model.method] + steps,
        formula=model.panel.formula.text,
        outcome=roles.outcome.name,
        terms=terms,
        coef=model.final.coef[model.kept],
        covariance=model.covariance(kind),
        nobs=equations.nobs,
        df_resid=equations.nobs - len(terms),
        stats={
            **dict.fromkeys(["r2", "adj_r2", "r2_within", "sigma", "loglik", "aic", "bic"], math.nan),
            "n_entities": equations.entities,
            "n_instruments": sum(key not in collinear for key in equations.slots),
            "instrument_rank": len(model.first.root),
        },
        dropped={reason: count for reason, count in unused.items() if count},
        get_model=lambda: model,
        collinear=collinear,
        notes=tuple(notes),
        base_terms=roles.base_terms,
    )
