"""Several fits to one source as a single estimate: their scores side by side, and zero outside each one's sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from polars_econ.aggregate.totals import totals
from polars_econ.covariance.absorbed import absorbed_factor
from polars_econ.covariance.base import Covariance, shown
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import session
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Model
from polars_econ.expr.tree import ONE, TRUE, Expr, all_of, any_of, col, count, count_if, sum_of, where
from polars_econ.plan.tables import Check, Checked, Filter, Lagged, SameColumns, Source, Table
from polars_econ.sample.periods import Timeline
from polars_econ.sample.selection import Sample

_UNLIKE = 1.2  # a larger ratio of two fits' factors leaves their covariance a tenth too small


@dataclass(frozen=True, eq=False)
class JointModel(Model):
    sample: Sample
    stacked: Scores
    members: Sequence[_Member]

    def scores(self) -> Scores:
        return self.stacked

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        _require_robust(kind)
        return replace(estimate, covariance=self.covariance(kind))

    def covariance(self, kind: Vcov) -> Covariance:
        """Each fit's block is scaled for the levels that it absorbed."""
        errors = covariance(kind, self.stacked)
        if kind.waives_rank:
            return errors
        factors = [absorbed_factor(kind, member.scores.sample, member.absorbed_rank) for member in self.members]
        if max(factors) == 1:
            return errors
        if max(factors) > _UNLIKE * min(factors):
            warn(
                "Some of these fits absorb many more levels than others. Each one's errors allow for that, but the "
                "covariances between them are too small. Cluster on the absorbed effect, or on a column that nests it."
            )
        scales = np.repeat(np.sqrt(factors), [len(member.scores.bread) for member in self.members])
        each = ", ".join(f"{member.name} {shown(factor)}" for member, factor in zip(self.members, factors, strict=True))
        scaled = errors.mapped(lambda root: root * scales[:, None])
        return replace(scaled, description=f"{errors.description}; N/(N−A) for absorbed levels: {each}")


class _Member(NamedTuple):
    name: str
    scores: Scores
    #: Which of the source's rows are in its sample, and the table that gives it lags, if it needs them.
    uses: Expr
    lagged: Lagged | None
    absorbed_rank: int


def _require_robust(kind: Vcov) -> None:
    if not kind.is_plain_sandwich:
        raise EconError("A joint covariance is a plain sandwich. Use vcov='HC0', 'HC1', cluster= or pe.HAC(...).")


def _member(name: str, estimate: Estimate) -> _Member:
    with session(estimate.model.sample.source):
        scores = estimate.model.scores()
    table: Table = scores.sample.table
    conditions, lagged = [], None
    while not isinstance(table, Source):
        if isinstance(table, Filter) and lagged is None:
            conditions.append(table.predicate)
        elif isinstance(table, Lagged) and lagged is None:
            lagged = table
        elif isinstance(table, Filter) or not isinstance(table, SameColumns):
            raise EconError(
                f"{name!r} is {estimate.method}, whose scores do not belong to single rows of the source, so it cannot "
                "be part of a joint fit. Leave it out."
            )
        table = table.child
    return _Member(name, scores, all_of(conditions), lagged, estimate.absorbed_rank)


def _timeline(members: Sequence[_Member]) -> Timeline:
    """The one panel index: that of the fits with lags, or else of those that name a time."""
    lagging = [member.scores.sample.timeline for member in members if member.lagged]
    timelines = [member.scores.sample.timeline for member in members]
    chosen = lagging or [timeline for timeline in timelines if timeline.index.time] or timelines[:1]
    if len({t.index if lagging else (t.index.time, t.index.every) for t in chosen}) > 1:
        raise EconError("The fits have different panel indexes. Give them the same entity=, time= and every=.")
    return chosen[0]


def _union(members: Sequence[_Member]) -> Sample:
    """The rows that any fit uses. Each fit's own checks ride on it, so a changed source is still noticed."""
    samples, timeline = [member.scores.sample for member in members], _timeline(members)
    repeats = samples[0].repeats
    if any(sample.repeats is not repeats for sample in samples):
        raise EconError(
            "The fits count rows differently. Give all the same frequency weights, by column name, or none."
        )
    rows = next((member.lagged for member in members if member.lagged), timeline.rows)
    keep = any_of(member.uses for member in members)
    checks = tuple(
        Check(count_if(uses) if check.aggregate is count() else _sum_where(uses, check.aggregate), *check[1:])
        for _, scores, uses, *_ in members
        for check in scores.sample.table.checks
    )
    row_count, nobs = map(round, totals(rows.filter(keep), [count(), sum_of(repeats)]))
    table = Checked(rows.filter(keep), row_count, checks)
    return Sample(rows, keep, table, row_count, nobs, repeats, repeats is not ONE, {}, timeline, None)


def _sum_where(condition: Expr, aggregate: Expr) -> Expr:
    return aggregate if condition is TRUE else sum_of(where(condition, aggregate.args[0], 0.0))


def joint(estimates: Mapping[str, Estimate], kind: Vcov) -> Estimate:
    _require_robust(kind)
    sources = {name: estimate.model.sample.source for name, estimate in estimates.items()}
    (first, source), *others = sources.items()
    for name, own in others:
        if own.native is not source.native or own.engine != source.engine:
            raise EconError(
                f"{first!r} and {name!r} were fitted to different sources or engines, so their rows cannot be matched. "
                "Fit both to one frame or relation. For different samples, set the outcome to null outside each."
            )
    terms = tuple(f"{name}.{term}" for name, estimate in estimates.items() for term in estimate.terms)
    if not terms or len(set(terms)) < len(terms):
        raise EconError("The joint fit needs terms, each with its own name. Rename the fits.")
    with session(source) as engine:
        members = [_member(name, estimate) for name, estimate in estimates.items()]
        sample = _union(members)
        if needed := kind.required_columns(sample.columns):
            sample.require({}, [col(name) for name in needed])
        parts = [member.scores for member in members]
        roots = [scores.classical for scores in parts if scores.classical is not None]
        stacked = Scores(
            sample,
            [where(uses, column, 0.0) for _, scores, uses, *_ in members for column in scores.columns],
            block_diag(*(scores.bread for scores in parts)),
            # Never reported: it only saves the scan that tells whether clustered scores cancel.
            classical=block_diag(*roots) if len(roots) == len(parts) else None,
            to_terms=block_diag(*(np.eye(len(s.columns)) if s.to_terms is None else s.to_terms for s in parts)),
        )
        model = JointModel(sample, stacked, members)
        errors = model.covariance(kind)
        queries = engine.log()
    coef = np.concatenate([estimate.coef for estimate in estimates.values()])
    outcome = ", ".join(dict.fromkeys(estimate.outcome for estimate in estimates.values()))
    notes = tuple(f"{name}: {e.method} of {e.formula}, {e.nobs:,} observations." for name, e in estimates.items())
    estimate = Estimate(
        method="Joint",
        formula=", ".join(estimates),
        outcome=outcome,
        terms=terms,
        coef=coef,
        covariance=errors,
        nobs=sample.nobs,
        df_resid=sample.nobs - len(terms),
        stats={},
        dropped={},
        get_model=lambda: model,
    )
    bases = tuple(f"{name}.{term}" for name, e in estimates.items() for term in e.base_terms)
    return replace(estimate, notes=notes, base_terms=bases, queries=queries).reviewed()
