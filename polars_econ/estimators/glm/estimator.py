"""`logit()`, `probit()` and `poisson()`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polars_econ.absorb.design import Design, design_on, screen_for
from polars_econ.absorb.projection import project
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import DataError, EconError, after_dropping, listing, warn
from polars_econ.estimators.estimate import INDEX, Estimate, Model, Predictor, weighting_of
from polars_econ.estimators.glm.barrier import separated_by_barrier
from polars_econ.estimators.glm.family import FAMILIES, Binary, Family, Working
from polars_econ.estimators.glm.irls import Converged, Newton, Problem, Separated
from polars_econ.estimators.glm.separation import Sieve
from polars_econ.estimators.likelihood.information_matrix import information_matrix, require_testable
from polars_econ.estimators.likelihood.objective import (
    information_criteria,
    misweighted_notes,
    require_rows,
)
from polars_econ.estimators.linear.least_squares import collinear_terms, fitted_effects, known_rows
from polars_econ.expr.tree import (
    ONE,
    TRUE,
    ZERO,
    Array,
    Expr,
    call,
    col,
    count_if,
    exp,
    is_finite,
    max_of,
    min_of,
    walk,
    where,
)
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Source
from polars_econ.sample.selection import Options, Sample, Screen

_OVERDISPERSED = 4.0  # deviance for each degree of freedom: the default errors are then about half the truth


@dataclass(frozen=True, eq=False)
class GlmModel(Model):
    sample: Sample
    design: Design
    problem: Problem
    fit: Converged
    #: False on rows whose index the regressors send to infinity.
    is_bounded: Expr
    #: Of the terms and the effects together.
    rank: int

    @property
    def columns(self) -> list[Column]:
        return [self.design.columns[j] for j in self.fit.places]

    @property
    def working(self) -> Working:
        return self.problem.family.working(self.problem.outcome, self.fit.index, self.problem.average)

    def scores(self) -> Scores:
        space, influence, size = self.fit.space, self.fit.influence, len(self.fit.places)
        weighted, to_basis = self.sample.precision * self.working.score, space.to_working[:size, :size].T
        return Scores(
            self.sample,
            [weighted * column for column in space.working.demeaned()[:size]],
            influence @ to_basis,
            classical=influence,
            is_likelihood=True,
            to_terms=solve_upper(influence, np.eye(size)).T @ to_basis,
        )

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        _require_covariance(kind, self.design.formula)
        return super().with_vcov(estimate, kind)

    def predictor(self) -> Predictor:
        sample, exprs = self.sample, [column.expr for column in self.columns]
        index, effects = combination(exprs, self.fit.coef) + self.problem.offset, None
        if sample.effects:
            effects = project(sample.table, [self.fit.index - index], sample.weight, sample.effects)
        return Predictor(
            index=index,
            gradient=tuple(exprs),
            outcome=self.problem.outcome,
            response=self.problem.family.mean(INDEX),
            effects=fitted_effects(effects, np.ones(1)) if effects else (),
            known=known_rows(self.design) & self.is_bounded & is_finite(self.problem.offset),
            columns=self.design.coding.exogenous,
            panel=sample.timeline.settled_index,
        )

    def margins(self, estimate: Estimate) -> tuple[list[str], Array, Array]:
        from polars_econ.estimators.glm.margins import margins

        return margins(self, estimate)

    def information_matrix(self, estimate: Estimate) -> Test:
        size, at = len(self.fit.places), self.working
        require_testable(self.sample, size, estimate.errors.kind)
        basis, gap = self.fit.space.basis()[:size], at.score * at.score - at.weight
        gaps = [gap * a * b for j, a in enumerate(basis) for b in basis[j:]]
        return information_matrix(self.sample, [at.score * column for column in basis], gaps, 1e-10)


def _require_covariance(kind: Vcov, formula: Formula) -> None:
    if kind.corrects_leverage:
        raise EconError("HC2, HC3, CR2 and CR3 are for least squares. Use vcov='HC1' or cluster= here.")
    if kind.is_outer_product and formula.effects:
        raise EconError("vcov='opg' needs the scores of every absorbed level. Use 'iid', 'HC1' or cluster=.")


def _survey(screen: Screen, family: Family, outcome: Column) -> tuple[Sample, bool]:
    """The sample, and whether its outcome has fractions. The scan that counts the rows checks the outcome too."""
    name, y = outcome.name, where(screen.valid, outcome.expr)
    checks = [count_if(~family.is_allowed(y)), min_of(y), max_of(y), count_if(~y.eq(call("floor", y)))]
    found = screen.scan(checks)
    sample, (outside, low, high, fractions) = screen.survey(found[len(checks) :]), found[: len(checks)]
    if outside:
        remedy = f"Recode it, as in 'I({name} > 0) ~ ...'" if isinstance(family, Binary) else "Filter or correct them"
        raise EconError(
            f"{family.name} needs an outcome that is {family.support}, and {name!r} is not on {outside:,.0f} rows: it "
            f"runs from {low:g} to {high:g}. {remedy}."
        )
    if low == high:
        raise EconError(f"The outcome {name!r} is constant in the sample, so there is nothing to explain. Check it.")
    return sample, bool(fractions)


def _completely_separated(outcome: str, leader: str) -> EconError:
    return EconError(
        f"The outcome {outcome!r} is completely separated: the model predicts it perfectly on every row, so the "
        f"likelihood has no maximum. Drop {repr(leader) + ' or the other' if leader else 'the'} terms or effects that "
        "give it away."
    )


def _design(sample: Sample, formula: Formula) -> Design:
    """A base level may have gone with the separated rows, which an error must then mention."""
    try:
        return design_on(sample, formula)
    except EconError as error:
        if isinstance(error, DataError) or "separated" not in sample.dropped:
            raise
        raise EconError(f"{error} That is the sample{after_dropping(sample.dropped)}.") from None


def _fit(sieve: Sieve, formula: Formula, family: Family, offset: Expr, options: Options) -> tuple[GlmModel, list[str]]:
    """Fit, and fit again without any rows that prove separated. Also gives the terms that were collinear before."""
    sieve.settle_effects()
    design, is_bounded, collinear = _design(sieve.sample, formula), TRUE, None
    columns, (name, outcome) = design.coding.exogenous, design.outcome
    while True:
        sample = sieve.sample
        weight, weighted = sample.sums(sample.weight, sample.weight * outcome)
        if any(expr.op == "lookup" for expr in walk([sample.keep])):
            sample = sample.staged(*map(col, options.keys))
        problem = Problem(sample, family, outcome, offset, weighted / weight)
        newton = Newton(problem, columns)
        if not newton.rank:
            raise EconError(
                f"The model has no term that can be estimated{after_dropping(sample.dropped)}. Add a regressor or the "
                "intercept."
            )
        require_rows(sample, newton.rank)
        collinear = list(collinear_terms(design, newton.places)) if collinear is None else collinear
        loses_rank = partial(sieve.loses_rank, columns=columns, rank=newton.rank)
        found = newton.run(loses_rank, cache(partial(separated_by_barrier, problem, columns, loses_rank)))
        if not isinstance(found, Separated):
            design = replace(design, sample=sample)
            return GlmModel(sample, design, problem, found, is_bounded, newton.rank), collinear
        if found.stays is None:
            raise _completely_separated(name, found.leader)
        is_bounded &= found.stays
        sieve.drop(found.stays)
        sieve.settle_effects()


def _statistics(model: GlmModel, rank: int) -> dict[str, float]:
    sample, family, y, offset = model.sample, model.problem.family, model.problem.outcome, model.problem.offset
    is_shifted, average = offset is not ZERO and not isinstance(family, Binary), model.problem.average
    parts = [ONE, family.constant(y), family.saturated(y), *([y * offset, exp(offset)] if is_shifted else [])]
    weighted = [sample.weight * part for part in parts]
    if any(part.op != "lit" for part in parts):
        weight, constant, saturated, *shifted = sums(sample.table, weighted)
    else:
        (weight,), constant, saturated = sample.sums(sample.weight), 0.0, 0.0
    null = weight * family.null_loglik(average) if offset is ZERO else math.nan
    if is_shifted and 0 < shifted[1] < math.inf:
        null = shifted[1] * family.null_loglik(average * weight / shifted[1]) + shifted[0]
    loglik = model.fit.loglik + constant
    stats = {
        **information_criteria(loglik, rank, sample.nobs),
        "pseudo_r2": 1 - loglik / (null + constant),
        "deviance": max(2 * (saturated - model.fit.loglik), 0.0),
    }
    return {name: float(value) for name, value in stats.items()} | {"iterations": model.fit.iterations}


def _separation_notes(sieve: Sieve, model: GlmModel, lost: list[str]) -> list[str]:
    if not (rows := model.sample.dropped.get("separated")):
        return []
    extremes = model.problem.family.extremes
    causes = [f"the outcome is {extremes} in {count:,} levels of {name!r}" for name, count in sieve.levels.items()]
    if model.is_bounded is not TRUE:
        cause = f"{listing(lost)}, dropped too, would be infinite" if lost else "the effects together predict them"
        causes.append(cause)
    note = f"Dropped {rows:,} separated rows, which the model predicts perfectly: {'; '.join(causes)}."
    # Dropping an effect's levels can make a term collinear before the first step.
    stand_ins = list(collinear_terms(model.design, model.fit.places)) if sieve.levels else lost
    if stand_ins and (confounded := sieve.confounded_terms(model.design.coding.exogenous, stand_ins)):
        note += (
            f" The rows left do not identify {listing(confounded)}, as when a base level is separated: the estimates "
            f"shown are relative to {listing(stand_ins)}. Choose a base level whose outcomes vary."
        )
    warn(note)
    return [note]


def _variance_notes(model: GlmModel, kind: Vcov, has_fractions: bool, deviance: float) -> list[str]:
    """Warn where errors that rest on Poisson's var(y) = E(y) plainly cannot hold."""
    sample, name = model.sample, model.design.outcome.name
    dispersion = deviance / (sample.nobs - model.rank)
    # With analytic weights a fraction may be a rate, and `misweighted_notes` judges the errors.
    if not kind.is_model_based or isinstance(model.problem.family, Binary) or sample.precision is not ONE:
        return ["The outcome is not a count, so only robust or clustered errors are valid."] if has_fractions else []
    if has_fractions:
        cause = f"{name!r} is not a count, so they depend on its units"
    elif dispersion > _OVERDISPERSED:
        cause = f"{name!r} varies about {dispersion:,.0f} times as much, so they are too small"
    else:
        return []
    note = f"The {kind} standard errors assume var(y) = E(y), but {cause}. Use vcov='HC1' or cluster=."
    warn(note)
    return [note]


def glm(source: Source, formula: Formula, options: Options, kind: Vcov, name: str, offset: Expr | None) -> Estimate:
    family = FAMILIES[name]
    if formula.endogenous:
        raise EconError(f"{name}() takes no instruments. Write the model's moment conditions for gmm().")
    _require_covariance(kind, formula)
    assert formula.outcome and formula.outcome.value is not None
    outcome = Column(formula.outcome.name, formula.outcome.value)
    screen = screen_for(source, formula, options, {} if offset is None else {"offset": offset})
    sample, has_fractions = _survey(screen, family, outcome)
    sieve = Sieve(screen, sample, family, outcome)
    model, collinear = _fit(sieve, formula, family, ZERO if offset is None else offset, options)
    sample, left_out = model.sample, collinear_terms(model.design, model.fit.places)
    if collinear:
        others = "the absorbed effects and earlier terms" if sample.effects else "earlier terms"
        warn(f"Dropped as collinear with {others}: {listing(collinear)}.")
    notes = _separation_notes(sieve, model, [t for t in left_out if t not in collinear])
    if sample.effects and isinstance(family, Binary):
        notes.append("Effects estimated from few rows each bias a binary model's coefficients away from zero.")
    stats, scores = _statistics(model, model.rank), model.scores()
    notes += _variance_notes(model, kind, has_fractions, stats["deviance"])
    notes += misweighted_notes(kind, scores)
    return Estimate(
        method=family.name,
        formula=formula.text,
        outcome=outcome.name,
        terms=tuple(column.name for column in model.columns),
        coef=model.fit.coef,
        covariance=covariance(kind, scores),
        nobs=sample.nobs,
        df_resid=sample.nobs - model.rank,
        stats=stats,
        dropped=sample.dropped,
        get_model=lambda: model,
        collinear=left_out,
        base_terms=model.design.coding.base_terms,
        absorbed={effect.key.name: effect.count for effect in sample.effects.all} if sample.effects else {},
        weighting=weighting_of(sample),
        notes=tuple(notes),
    )
