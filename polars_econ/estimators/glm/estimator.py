"""Fit a GLM: check the outcome, drop separated rows, iterate, and report."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

from polars_econ.absorb.design import Design, design_on
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import DataError, EconError, after_dropping, listing, warn
from polars_econ.estimators.estimate import Estimate, weighting_of
from polars_econ.estimators.glm.barrier import separated_by_barrier
from polars_econ.estimators.glm.family import GlmFamily
from polars_econ.estimators.glm.irls import Converged, Irls, SeparationChecks, Unsettled
from polars_econ.estimators.glm.logit import Logit
from polars_econ.estimators.glm.model import GlmModel, require_covariance
from polars_econ.estimators.glm.poisson import Poisson
from polars_econ.estimators.glm.probit import Probit
from polars_econ.estimators.glm.separation import Separation, level_causes, separation_note
from polars_econ.estimators.glm.statistics import OutcomeSums, bias_notes, fit_statistics, variance_note
from polars_econ.estimators.glm.steps import Problem
from polars_econ.estimators.likelihood.outcome import checked_sample
from polars_econ.estimators.likelihood.statistics import misweighted_notes, require_rows
from polars_econ.estimators.linear.terms import collinear_terms
from polars_econ.expr.tree import ONE, TRUE, ZERO, Expr, col, walk
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.partition import Partition
from polars_econ.sample.sample import Sample

FAMILIES: dict[str, GlmFamily] = {"logit": Logit(), "probit": Probit(), "poisson": Poisson()}


def glm(source: Source, formula: Formula, options: Options, kind: Vcov, name: str, offset: Expr | None) -> Estimate:
    return fit_family(source, formula, options, kind, FAMILIES[name], offset)


def fit_family(
    source: Source, formula: Formula, options: Options, kind: Vcov, family: GlmFamily, offset: Expr | None
) -> Estimate:
    require_covariance(kind, formula)
    sample, outcome, has_fractions = checked_sample(source, formula, options, family, offset)
    separation = Separation(sample, family, outcome, keep_singletons=options.keep_singletons)
    model, collinear = _fit(separation, formula, family, ZERO if offset is None else offset, options)
    sample = model.sample
    if collinear:
        others = "the absorbed effects and earlier terms" if sample.effects else "earlier terms"
        warn(f"Dropped as collinear with {others}: {listing(collinear)}.", is_in_result=True)
    left_out = collinear_terms(model.design, model.fit.places)
    stats = _statistics(model)
    scores = model.scores()
    notes = _separation_notes(separation, model, lost=[term for term in left_out if term not in collinear])
    notes += bias_notes(family, sample)
    notes += _variance_notes(model, kind, stats["deviance"], has_fractions=has_fractions)
    notes += misweighted_notes(kind, scores)
    return Estimate(
        method=family.name,
        formula=formula.text,
        outcome=outcome.name,
        weighting=weighting_of(sample),
        terms=tuple(column.name for column in model.fit.columns),
        coef=model.fit.coef,
        covariance=covariance(kind, scores),
        nobs=sample.nobs,
        df_resid=sample.nobs - model.rank,
        stats=stats,
        dropped=sample.dropped,
        get_model=lambda: model,
        collinear=left_out,
        base_terms=model.design.coding.base_terms,
        absorbed=Partition(sample).absorbed(()),
        notes=tuple(notes),
    )


def _fit(
    separation: Separation, formula: Formula, family: GlmFamily, offset: Expr, options: Options
) -> tuple[GlmModel, tuple[str, ...]]:
    """Fit, and fit again without any rows that prove separated. Also gives the terms that were collinear at first."""
    separation.drop_levels()
    design = _design(separation.sample, formula)
    columns = design.coding.exogenous
    outcome = design.outcome
    collinear = None
    while True:
        sample = _ready_to_scan(separation.sample, options)
        total_weight, total_outcome = separation.sample.sums(sample.weight, sample.weight * outcome.expr)
        problem = Problem(sample, family, outcome.expr, offset, total_weight, average=total_outcome / total_weight)
        irls = Irls(problem, columns)
        _require_rank(sample, irls.rank)
        if collinear is None:
            collinear = collinear_terms(design, irls.places)
        loses_rank = partial(separation.loses_rank, columns=columns, rank=irls.rank)
        by_barrier = cache(partial(separated_by_barrier, problem, columns, loses_rank))
        ending = irls.run(SeparationChecks(loses_rank, second_test=by_barrier))
        if isinstance(ending, Converged):
            return GlmModel(sample, replace(design, sample=sample), ending, separation.is_bounded, irls.rank), collinear
        if isinstance(ending, Unsettled):
            raise _not_converged(family, ending)
        if ending.stays is None:
            raise _completely_separated(outcome.name, ending.leader)
        separation.drop_rows(ending.stays)


def _design(sample: Sample, formula: Formula) -> Design:
    """A base level may have gone with the separated rows, which an error must then mention."""
    try:
        return design_on(sample, formula)
    except EconError as error:
        if isinstance(error, DataError) or "separated" not in sample.dropped:
            raise
        raise EconError(f"{error} That is the sample{after_dropping(sample.dropped)}.") from None


def _ready_to_scan(sample: Sample, options: Options) -> Sample:
    """A filter that looks levels up is applied once, and not at every step."""
    has_lookups = any(expr.op == "lookup" for expr in walk([sample.keep]))
    return sample.staged(*map(col, options.keys)) if has_lookups else sample


def _require_rank(sample: Sample, rank: int) -> None:
    if not rank:
        raise EconError(
            f"The model has no term that can be estimated{after_dropping(sample.dropped)}. Add a regressor or the "
            "intercept."
        )
    require_rows(sample, rank)


def _not_converged(family: GlmFamily, ending: Unsettled) -> EconError:
    return EconError(
        f"{family.name} did not converge after {ending.steps} steps, with {ending.leader!r} or the effects still "
        "moving. Some rows are predicted almost perfectly. Drop or coarsen the terms and effects that single them "
        "out, and check the regressors and offset for extreme values."
    )


def _completely_separated(outcome: str, leader: str) -> EconError:
    culprits = f"{leader!r} or the other terms" if leader else "the terms"
    return EconError(
        f"The outcome {outcome!r} is completely separated: the model predicts it perfectly on every row, so the "
        f"likelihood has no maximum. Drop {culprits} or effects that give it away."
    )


def _statistics(model: GlmModel) -> dict[str, float]:
    sample = model.sample
    fit = model.fit
    problem = fit.problem
    columns = OutcomeSums.columns(problem.family, problem.outcome, problem.offset)
    known = {ZERO: 0.0, ONE: problem.total_weight, problem.outcome: problem.average * problem.total_weight}
    if unknown := [column for column in columns if column not in known]:
        known |= zip(unknown, sample.sums(*(sample.weight * column for column in unknown)).tolist(), strict=True)
    sums = OutcomeSums(*(known[column] for column in columns))
    return fit_statistics(
        problem.family,
        problem.offset,
        sums,
        loglik=fit.loglik,
        rank=model.rank,
        nobs=sample.nobs,
        iterations=fit.iterations,
    )


def _separation_notes(separation: Separation, model: GlmModel, lost: list[str]) -> list[str]:
    """`lost` are the terms that became collinear when separated rows were dropped."""
    if not (rows := model.sample.dropped.get("separated")):
        return []
    causes = level_causes(model.fit.problem.family, separation.levels)
    causes += [f"the slope {name!r} would be infinite in {count:,} levels" for name, count in separation.slopes.items()]
    if model.is_bounded is not TRUE:
        cause = f"{listing(lost)}, dropped too, would be infinite" if lost else "the effects together predict them"
        causes.append(cause)
    note = separation_note(rows, causes)
    # Dropping an effect's levels can make a term collinear before the first step.
    stand_ins = collinear_terms(model.design, model.fit.places) if separation.levels or separation.slopes else lost
    if stand_ins and (confounded := separation.confounded_terms(model.design.coding.exogenous, stand_ins)):
        note += (
            f" The rows left do not identify {listing(confounded)}, as when a base level is separated: the estimates "
            f"shown are relative to {listing(stand_ins)}. Choose a base level whose outcomes vary."
        )
    warn(note)
    return [note]


def _variance_notes(model: GlmModel, kind: Vcov, deviance: float, *, has_fractions: bool) -> list[str]:
    note = variance_note(
        model.fit.problem.family,
        kind,
        model.sample,
        outcome=model.design.outcome.name,
        dispersion=deviance / (model.sample.nobs - model.rank),
        has_fractions=has_fractions,
    )
    if note and note.is_warning:
        warn(note.text)
    return [note.text] if note else []
