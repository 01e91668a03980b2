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
from polars_econ.sample.sample import Sample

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
        factors = [absorbed_factor(kind, member.sample, member.absorbed_rank) for member in self.members]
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

    @property
    def sample(self) -> Sample:
        return self.scores.sample


def _require_robust(kind: Vcov) -> None:
    if not kind.is_plain_sandwich:
        raise EconError("A joint covariance is a plain sandwich. Use vcov='HC0', 'HC1', cluster= or pe.HAC(...).")


def _member(name: str, estimate: Estimate) -> _Member:
    """Follow the fit's sample back to the source, collecting the filters on the way."""
    with estimate.open_model() as model:
        scores = model.scores()
    table: Table = scores.sample.table
    conditions = []
    lagged = None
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
    return _Member(name, scores, uses=all_of(conditions), lagged=lagged, absorbed_rank=estimate.absorbed_rank)


def _timeline(members: Sequence[_Member]) -> Timeline:
    """The one panel index: that of the fits with lags, or else of those that name a time."""
    lagging = [member.sample.timeline for member in members if member.lagged]
    timelines = [member.sample.timeline for member in members]
    chosen = lagging or [timeline for timeline in timelines if timeline.index.time] or timelines[:1]
    indexes = [timeline.index for timeline in chosen]
    # Without lags the entities play no part.
    if len({index if lagging else (index.time, index.every) for index in indexes}) > 1:
        raise EconError("The fits have different panel indexes. Give them the same entity=, time= and every=.")
    return chosen[0]


def _union(members: Sequence[_Member]) -> Sample:
    """The rows that any fit uses. Each fit's own checks ride on it, so a changed source is still noticed."""
    repeats = members[0].sample.repeats
    timeline = _timeline(members)
    if any(member.sample.repeats is not repeats for member in members):
        raise EconError(
            "The fits count rows differently. Give all the same frequency weights, by column name, or none."
        )
    rows = next((member.lagged for member in members if member.lagged), timeline.rows)
    keep = any_of(member.uses for member in members)
    checks = tuple(_restricted(check, member.uses) for member in members for check in member.sample.table.checks)
    row_count, nobs = map(round, totals(rows.filter(keep), [count(), sum_of(repeats)]))
    return Sample(
        rows=rows,
        keep=keep,
        table=Checked(rows.filter(keep), row_count, checks),
        row_count=row_count,
        nobs=nobs,
        weight=repeats,
        is_frequency=repeats is not ONE,
        dropped={},
        timeline=timeline,
        effects=None,
    )


def _restricted(check: Check, condition: Expr) -> Check:
    """The same count or sum, over the rows where the condition holds."""
    if check.aggregate is count():
        return check._replace(aggregate=count_if(condition))
    if condition is TRUE:
        return check
    return check._replace(aggregate=sum_of(where(condition, check.aggregate.args[0], 0.0)))


def _common_source(estimates: Mapping[str, Estimate]) -> Source:
    (first, source), *others = ((name, estimate.model.sample.source) for name, estimate in estimates.items())
    for name, other in others:
        if other.native is not source.native or other.engine != source.engine:
            raise EconError(
                f"{first!r} and {name!r} were fitted to different sources or engines, so their rows cannot be matched. "
                "Fit both to one frame or relation. For different samples, set the outcome to null outside each."
            )
    return source


def _stacked_scores(sample: Sample, members: Sequence[_Member]) -> Scores:
    parts = [member.scores for member in members]
    roots = [scores.classical for scores in parts if scores.classical is not None]
    to_terms = [np.eye(len(scores.columns)) if scores.to_terms is None else scores.to_terms for scores in parts]
    return Scores(
        sample,
        columns=[where(member.uses, column, 0.0) for member in members for column in member.scores.columns],
        bread=block_diag(*(scores.bread for scores in parts)),
        # Never reported: it only saves the scan that tells whether clustered scores cancel.
        classical=block_diag(*roots) if len(roots) == len(parts) else None,
        to_terms=block_diag(*to_terms),
    )


def joint(estimates: Mapping[str, Estimate], kind: Vcov) -> Estimate:
    _require_robust(kind)
    source = _common_source(estimates)
    terms = tuple(f"{name}.{term}" for name, estimate in estimates.items() for term in estimate.terms)
    if not terms or len(set(terms)) < len(terms):
        raise EconError("The joint fit needs terms, each with its own name. Rename the fits.")

    with session(source) as engine:
        members = [_member(name, estimate) for name, estimate in estimates.items()]
        sample = _union(members)
        if needed := kind.required_columns(sample.columns):
            sample.require({}, [col(name) for name in needed])
        model = JointModel(sample, _stacked_scores(sample, members), members)
        errors = model.covariance(kind)
        queries = engine.log()

    notes = tuple(
        f"{name}: {estimate.method} of {estimate.formula}, {estimate.nobs:,} observations."
        for name, estimate in estimates.items()
    )
    return Estimate(
        method="Joint",
        formula=", ".join(estimates),
        outcome=", ".join(dict.fromkeys(estimate.outcome for estimate in estimates.values())),
        terms=terms,
        coef=np.concatenate([estimate.coef for estimate in estimates.values()]),
        covariance=errors,
        base_terms=tuple(f"{name}.{term}" for name, estimate in estimates.items() for term in estimate.base_terms),
        nobs=sample.nobs,
        df_resid=sample.nobs - len(terms),
        dropped={},
        stats={},
        notes=notes,
        get_model=lambda: model,
        queries=queries,
    ).reviewed()
