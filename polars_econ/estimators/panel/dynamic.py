"""`dynamic_panel()`: the estimators of Anderson and Hsiao, Arellano and Bond, and Blundell and Bond."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.panel import dynamic_checks as checks
from polars_econ.estimators.panel.clusters import Clusters
from polars_econ.estimators.panel.conditions import PanelConditions, Unsupported, generalised_root
from polars_econ.estimators.panel.dynamic_model import DynamicModel, cluster_key
from polars_econ.estimators.panel.equations import Equations
from polars_econ.estimators.panel.instruments import Roles, assign_roles
from polars_econ.estimators.panel.specification import Panel
from polars_econ.estimators.panel.wide import Wide, variables_of
from polars_econ.expr.tree import is_finite, where
from polars_econ.formula.columns import Columns, label
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Lagged, Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

_TITLES = {"difference": "Difference GMM", "system": "System GMM", "anderson-hsiao": "Anderson–Hsiao"}
#: Statistics that other linear fits have and this one lacks.
_UNDEFINED_STATS = ("r2", "adj_r2", "r2_within", "sigma", "loglik", "aic", "bic")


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
    key = cluster_key(kind, panel, method, is_two_step=steps == 2)
    roles = assign_roles(panel, gmm, method)
    sample, equations = _equations(panel, roles, method, collapse)
    conditions = _conditions(sample, roles, equations, Clusters.of(key, panel.entity, equations), method)

    first = conditions.minimise(conditions.first_root)
    instrument_count = int(np.count_nonzero(np.diag(conditions.products.zz)))
    checks.warn_of_instruments(instrument_count, len(first.root), conditions.clusters)
    checks.require_residuals(conditions.products, first.coef, roles)
    if steps == 2:
        final = conditions.efficient_step(first.coef)
        checks.warn_of_singular_weight(len(final.root), len(first.root), conditions.clusters)
        bread = conditions.windmeijer_bread(first, final)
    else:
        final = first
        bread = first.bread

    timeline = sample.timeline
    rows = Lagged(timeline.rows, timeline.entity, timeline.period).filter(options.subset)  # predictions lag them
    model = DynamicModel(
        panel=panel,
        method=method,
        sample=replace(sample, rows=rows),
        roles=roles,
        conditions=conditions,
        first=first,
        final=final,
        bread=bread,
    )
    return _summarise(model, kind, collapse)


def _equations(panel: Panel, roles: Roles, method: str, collapse: bool) -> tuple[Sample, Equations]:
    has_cluster = where(panel.is_counted, 1.0)
    variables = variables_of([*roles.exprs, has_cluster])
    # An incomplete row can still be another's lag or instrument, so only the entity and time are screened.
    values = {f"{label(expr)} {i}": where(is_finite(expr), expr, 0.0) for i, expr in enumerate(variables)}
    sample = SampleBuilder(Columns(panel.source), replace(panel.options, keys=()), values).survey()
    equations = Equations(
        sample,
        Wide(sample, variables),
        roles,
        has_cluster,
        system=method == "system",
        intercept=panel.formula.intercept,
        collapse=collapse or method == "anderson-hsiao",
        time_effects=panel.time_effects,
    )
    return sample, equations


def _conditions(sample: Sample, roles: Roles, equations: Equations, clusters: Clusters, method: str) -> PanelConditions:
    """The first weight is (Z′HZ)⁻¹, which is efficient for iid shocks. Anderson–Hsiao is plain 2SLS."""
    products = equations.cross_products()
    checks.require_moderate_sizes(equations, products, roles)
    kept = checks.independent_terms(sample, roles, equations, products)
    products = checks.without_dropped_instruments(equations, products, kept)
    first_root = generalised_root(products.zz if method == "anderson-hsiao" else products.zhz)
    return PanelConditions(equations, products, kept, clusters, first_root)


def _summarise(model: DynamicModel, kind: Vcov, collapse: bool) -> Estimate:
    equations = model.equations
    sample = model.sample
    nobs = equations.counts.nobs
    collinear = checks.dropped_terms(equations, model.kept)
    errors = model.covariance(kind)
    notes = (_instrument_note(model, collinear, collapse), *_test_notes(model))
    sample.verify()
    unused_rows = sample.nobs + sample.dropped.get("missing", 0) - nobs
    title = _TITLES[model.method]
    if model.method != "anderson-hsiao":
        title += ", two steps" if model.is_two_step else ", one step"
    return Estimate(
        method=title,
        formula=model.panel.formula.text,
        outcome=model.roles.outcome.name,
        terms=tuple(equations.terms[j] for j in model.kept),
        coef=model.final.coef[model.kept],
        covariance=errors,
        nobs=nobs,
        observation="difference",
        df_resid=nobs - len(model.kept),
        stats={
            **dict.fromkeys(_UNDEFINED_STATS, math.nan),
            "n_entities": equations.counts.entities,
            "n_instruments": sum(name not in collinear for name in equations.instrument_places),
            "instrument_rank": len(model.first.root),
        },
        dropped={"missing": unused_rows} if unused_rows else {},
        get_model=lambda: model,
        collinear=collinear,
        notes=notes,
        base_terms=model.roles.base_terms,
    )


def _instrument_note(model: DynamicModel, collinear: Sequence[str], collapse: bool) -> str:
    roles = model.roles
    parts = []
    if roles.lagged:
        lagged = ", ".join(map(str, roles.lagged))
        parts.append(f"{lagged} (collapsed)" if collapse else lagged)
        if model.method == "system":
            parts.append("their differences, for the levels")
    if standard := [name for name, _ in roles.standard if name not in collinear]:
        parts.append(", ".join(standard))
    if model.panel.time_effects:
        parts.append("time effects")
    return f"Instruments: {'; '.join(parts)}."


def _test_notes(model: DynamicModel) -> list[str]:
    """The first line of each usual test that the data support."""
    notes = []
    for test in (model.hansen_j, partial(model.serial_test, 1), partial(model.serial_test, 2)):
        with suppress(Unsupported):
            notes.append(repr(test()).splitlines()[0])
    return notes
