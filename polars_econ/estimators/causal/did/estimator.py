"""From a call of `did` to its `Estimate`."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.causal.did.adjusted import from_comparisons
from polars_econ.estimators.causal.did.cells import Cells, Effects
from polars_econ.estimators.causal.did.imputation import imputation
from polars_econ.estimators.causal.did.means import can_use_means, from_means
from polars_econ.estimators.causal.did.selection import prepare_study
from polars_econ.estimators.causal.did.specification import Specification
from polars_econ.estimators.causal.did.study import Study
from polars_econ.estimators.causal.did.sun_abraham import sun_abraham
from polars_econ.estimators.estimate import Estimate, Model, weighting_of
from polars_econ.expr.tree import Array
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_METHODS = {"callaway-santanna": "Callaway–Sant'Anna", "sun-abraham": "Sun–Abraham", "imputation": "Imputation"}
_CONTROLS = {"never": "never treated", "not-yet": "not yet treated"}
_ADJUSTMENTS = {"dr": "doubly robust", "ipw": "inverse probability weights", "reg": "regression"}


@dataclass(frozen=True, eq=False)
class DidModel(Model):
    sample: Sample

    def scores(self) -> Scores:
        raise EconError("did() has no scores by row, and so no other covariance. Fit it again with cluster=.")


def did(source: Source, spec: Specification, options: Options, kind: Vcov) -> Estimate:
    study = prepare_study(source, spec, options)
    effects = _effects(study)
    n_empty = effects.n_wanted - len(effects.coef)
    _warn_of_omissions(effects, n_empty)
    root, size_root = _split_root(effects)
    sample = study.sample
    model = DidModel(sample)
    return Estimate(
        method=_METHODS[spec.method],
        formula=spec.formula.text,
        outcome=study.outcome.name,
        weighting=weighting_of(sample),
        terms=study.cell_names(effects.cohorts, effects.periods),
        coef=effects.coef,
        covariance=_covariance(study, effects, root, kind),
        collinear=effects.collinear,
        absorbed=_absorbed(study),
        cells=_cells(study, effects, size_root),
        nobs=sample.nobs,
        df_resid=sample.nobs - (effects.rank + study.n_entities if effects.rank else len(effects.coef)),
        dropped=sample.dropped,
        stats={
            **({"n_entities": study.n_entities} if study.entity else {}),
            "n_cohorts": len(study.cohort_names),
            "n_dropped_cohorts": study.n_dropped_cohorts,
            "n_empty_cells": n_empty,
        },
        notes=_notes(study),
        get_model=lambda: model,
    )


def _effects(study: Study) -> Effects:
    match study.spec.method:
        case "sun-abraham":
            return sun_abraham(study)
        case "imputation":
            return imputation(study)
        case _:
            return from_means(study) if can_use_means(study) else from_comparisons(study)


def _warn_of_omissions(effects: Effects, n_empty: int) -> None:
    if effects.collinear:
        warn(
            f"Dropped as collinear with the effects or other covariates: {listing(effects.collinear)}.",
            is_in_result=True,
        )
    if n_empty:
        warn(
            f"{n_empty:,} of the {effects.n_wanted:,} cells are empty: their cohort or its comparison group is not "
            "seen at the times compared. They have no term, and averages leave them out."
        )


def _split_root(effects: Effects) -> tuple[Array, Array]:
    """The roots of the effects and of their sizes, rotated so that the effects need no more columns than cells."""
    n_cells = len(effects.coef)
    lower = np.linalg.qr(effects.root.T).R.T
    return lower[:n_cells, :n_cells], lower[n_cells:] if len(lower) > n_cells else np.zeros((n_cells, 0))


def _covariance(study: Study, effects: Effects, root: Array, kind: Vcov) -> Covariance:
    cluster = study.spec.cluster
    n_clusters = study.n_clusters
    clusters = f"clustered by {cluster.name} ({shown(n_clusters)})" if cluster else "robust, for independent rows"
    if study.spec.method != "sun-abraham":
        return Covariance(kind, root, np.array(np.inf), f"{clusters}, no factor", max_rank=n_clusters - 1)

    nobs = study.sample.nobs
    rank = effects.rank + bool(study.entity)  # entity effects are nested in the clusters, and count as one term
    if nobs <= effects.rank + study.n_entities:
        raise EconError("The cells and the effects fit every row exactly, so there are no errors. Add entities.")
    factor = n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - rank)
    formula = "G/(G−1)·(N−1)/(N−K)" if cluster else "N/(N−K)"
    return Covariance(
        kind,
        root * np.sqrt(factor),
        df=np.array(n_clusters - 1 if cluster else nobs - rank, dtype=float),
        description=f"{clusters}, {formula} = {shown(factor)} with K = {shown(rank)}",
        max_rank=n_clusters - 1,
    )


def _absorbed(study: Study) -> dict[str, int]:
    spec = study.spec
    if spec.method == "callaway-santanna":
        return {}
    n_cohorts, n_periods = study.slots.shape
    units = {spec.entity.name: study.n_entities} if spec.entity else {spec.cohort: n_cohorts}
    return {**units, spec.time: n_periods}


def _cells(study: Study, effects: Effects, size_root: Array) -> Cells:
    spec = study.spec
    has_one_base = spec.method != "imputation" and spec.base == "universal"
    base_event_times = study.event_times[effects.cohorts, study.bases[effects.cohorts]]
    return Cells(
        cohorts=effects.cohorts,
        periods=effects.periods,
        cohort_names=np.array(study.cohort_names),
        time_names=np.array(study.time_names),
        event_times=study.event_times[effects.cohorts, effects.periods],
        base_event_times=np.unique(base_event_times) if has_one_base else np.zeros(0),
        anticipation=spec.anticipation,
        sizes=effects.sizes,
        size_root=size_root,
    )


def _notes(study: Study) -> tuple[str, ...]:
    spec = study.spec
    facts = [] if study.entity else ["Repeated cross-sections."]
    if spec.method == "callaway-santanna":
        facts.append(f"Controls: {_CONTROLS[spec.control]}. Base: {spec.base}.")
        if study.covariates:
            facts.append(f"Adjustment: {_ADJUSTMENTS[spec.adjustment]}.")
    if spec.anticipation:
        facts.append(f"Anticipation: {spec.anticipation}.")
    notes = [" ".join(facts)] if facts else []
    if study.entity and (lone := list(compress(study.cohort_names, study.row_counts.max(axis=1) == 1))):
        notes.append(
            f"Cohorts of one entity: {', '.join(lone)}. Their cells' errors leave out that entity's own noise, so they "
            "are too small, and test.pretrends() rejects too often."
        )
    return tuple(notes)
