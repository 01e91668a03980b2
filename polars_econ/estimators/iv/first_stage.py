"""What the instruments explain: first stages, their strength, and the tests built on the reduced form."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polars_econ.absorb.design import Design, design_on
from polars_econ.absorb.space import Space
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariance, covariances
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import DataError, EconError, listing, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.auxiliary import Auxiliary, regress
from polars_econ.estimators.linear.least_squares import least_squares, require_rows, summarise, warn_of_collinear
from polars_econ.expr.tree import Array
from polars_econ.formula.factors import Factor
from polars_econ.formula.term_names import TermIndex
from polars_econ.formula.terms import CONSTANT, term_name
from polars_econ.numerics.inference import Test, check_level, wald_statistic
from polars_econ.numerics.matrices import independent_columns, residual_of, whitener
from polars_econ.numerics.quadratic_sets import accepted_set

WEAK_BELOW = 10  # Staiger and Stock's rule of thumb
_UNEXPLAINED = 1e-8  # a canonical correlation below this is rounding


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """Places in `design.columns`. The space's directions are the exogenous terms', the instruments', then the rest."""

    design: Design
    space: Space
    exogenous: tuple[int, ...]
    instruments: tuple[int, ...]
    endogenous: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        return [self.design.columns[j].name for j in self.endogenous]

    @property
    def size(self) -> int:
        """The number of moment conditions."""
        return len(self.exogenous) + len(self.instruments)

    @property
    def treatments(self) -> Array:
        return self.space.coordinates[:, list(self.endogenous)]

    def on_instruments(self, outcome: Array) -> Auxiliary:
        regressors = self.space.coordinates[:, [*self.exogenous, *self.instruments]]
        return regress(self.design, self.space, outcome, regressors)

    @cached_property
    def canonical(self) -> tuple[Array, Array, Array]:
        """Given the exogenous terms: canonical correlations, largest first, and the variates of each side."""
        basis = np.linalg.qr(self.treatments[len(self.exogenous) :])[0]
        left, correlations, right = np.linalg.svd(basis[: len(self.instruments)])
        return correlations, left, np.vstack([np.zeros((len(self.exogenous), len(right))), basis @ right.T])

    @cached_property
    def stages(self) -> list[Auxiliary]:
        """Each term's first stage and, if there are several, that of their least explained combination."""
        weakest = [self.canonical[2][:, -1]] * (len(self.endogenous) > 1)
        return [self.on_instruments(outcome) for outcome in (*self.treatments.T, *weakest)]

    def stage_scores(self) -> list[Scores]:
        return [stage.scores_of_last(len(self.instruments)) for stage in self.stages]

    def _first_stage_test(self, i: int, errors: Covariance) -> Test:
        stage, count, name = self.stages[i], len(self.instruments), f"First stage of {self.names[i]}"
        null = "the excluded instruments explain nothing"
        if not stage.ssr:
            return Test(name, math.inf, (count, int(errors.df)), 0.0, null, "F")
        return stage.test_last(count, errors, name, null)

    def weak_iv(self, kind: Vcov) -> dict[str, Test]:
        errors = covariances(kind, self.stage_scores())
        return {name: self._first_stage_test(i, errors[i]) for i, name in enumerate(self.names)}

    def strength(self, errors: Sequence[Covariance]) -> tuple[dict[str, float], tuple[str, ...]]:
        """Statistics and notes for the summary, from the covariances of `stages`."""
        count, weakest = len(self.instruments), self.stages[-1]
        explained = np.square(weakest.regressors[len(self.exogenous) :] @ weakest.coef).sum()
        return report_strength(
            self.names,
            count,
            float(explained / count / weakest.variance) if weakest.ssr else math.inf,
            lambda i: self._first_stage_test(i, errors[i]).statistic,
            lambda: self._rank_statistic(errors[-1]) if weakest.ssr else math.inf,
        )

    def _rank_statistic(self, errors: Covariance) -> float:
        """Kleibergen and Paap's rk: the weakest combination's first stage, outside the stronger ones' directions."""
        weakest = self.stages[-1]
        directions = self.canonical[1][:, len(self.endogenous) - 1 :]
        contrasts = directions.T @ weakest.regressors[len(self.exogenous) : self.size]
        return wald_statistic(contrasts @ weakest.coef, contrasts @ errors.root)

    def first_stages(self, kind: Vcov) -> dict[str, Estimate]:
        """Full fits, each with its own predictions and tests."""
        design, found = self.design, {}
        terms = tuple(term for term in (*design.formula.terms, *design.formula.instruments) if term != CONSTANT)
        intercept = design.formula.intercept or CONSTANT in design.formula.instruments
        exogenous = replace(design.formula, terms=terms, intercept=intercept, endogenous=(), instruments=())
        right = " + ".join(["0"] * (not intercept) + list(map(term_name, terms))) or "1"
        absorbed = " + ".join(effect.name for effect in design.formula.effects)
        for j in self.endogenous:
            name, expr = design.columns[j]
            text = f"{name} ~ {right}" + f" | {absorbed}" * bool(absorbed)
            stage = design_on(design.sample, replace(exogenous, outcome=Factor(name, expr), text=text))
            found[name] = summarise(least_squares(stage, stage.space()), kind, "First stage")
        return found

    def wu_hausman(self, kind: Vcov) -> Test:
        coordinates = self.space.coordinates
        controls = self.treatments * (np.arange(len(coordinates)) >= self.size)[:, None]
        controls = controls[:, [self.space.independent[j] for j in self.endogenous]]
        if not controls.size:
            raise EconError("The instruments explain the endogenous terms exactly, so 2SLS is OLS: nothing to test.")
        regressors = np.hstack([coordinates[:, [*self.exogenous, *self.endogenous]], controls])
        model = regress(self.design, self.space, coordinates[:, -1], regressors)
        null = f"{', '.join(self.names)} can be treated as exogenous"
        errors = covariance(kind, model.scores_of_last(controls.shape[1]))
        return model.test_last(controls.shape[1], errors, "Wu–Hausman test", null)

    def anderson_rubin(self, estimate: Estimate, value: Any, level: float) -> Test:
        check_level(level)
        values, outcome, count = self._read_values(value), self.space.coordinates[:, -1], len(self.instruments)
        outcomes = [outcome - self.treatments @ values]
        if len(values) == 1:
            # The covariance is a quadratic in the value, so three points give it everywhere.
            centre, treatment = float(estimate.coef[estimate.terms.index(self.names[0])]), self.treatments[:, 0]
            left = outcome - centre * treatment
            unit = float(np.linalg.norm(left[self.size :]) / np.linalg.norm(treatment[len(self.exogenous) :])) or 1.0
            outcomes += [left - step * unit * treatment for step in (-1, 0, 1)]
        models = [self.on_instruments(outcome) for outcome in outcomes]
        errors = covariances(estimate.errors.kind, [model.scores_of_last(count) for model in models])
        null = ", ".join(f"{name} = {value:g}" for name, value in zip(self.names, values, strict=True))
        test = models[0].test_last(count, errors[0], "Anderson–Rubin test", null)
        if len(values) > 1:
            return test
        from scipy.special import fdtri

        assert isinstance(test.df, tuple)
        tested, joint_test = models[0].last(count), errors[0].joint_test
        spreads = np.array([tested @ found.matrix @ tested.T for found in errors[1:]])
        if any(len(whitener(spread)) < count for spread in spreads):
            warn("The covariance is singular, or was clipped, at some values, so there is no Anderson–Rubin set.")
            return test
        f_per_wald = joint_test(tested, 1.0)[0] if joint_test else 1 / count
        estimates = np.array([tested @ model.coef for model in models[1:]])
        steps = accepted_set(estimates, spreads, float(fdtri(*test.df, level)) / f_per_wald)
        intervals = [(centre + unit * low, centre + unit * high) for low, high in steps]
        return replace(test, confidence_set=intervals, details={"level": level})

    def _read_values(self, value: Any) -> Array:
        names = self.names
        if isinstance(value, Mapping):
            value = TermIndex(names).rename(value)
            value = [value[name] for name in names] if set(value) == set(names) else None
        try:
            values = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            values = np.full(1, np.nan)
        if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
            raise EconError(f"anderson_rubin() needs a finite value for each endogenous term: {listing(names)}.")
        return np.broadcast_to(values, len(names))


def report_strength(
    names: Sequence[str], count: int, cragg_donald: float, f_of: Callable[[int], float], rk: Callable[[], float]
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Statistics and notes for `count` instruments. `f_of` each term and `rk` raise if the covariance has no test."""
    try:
        each, rank_f = {name: f_of(i) for i, name in enumerate(names)}, rk() / count
    except DataError:
        raise
    except EconError:
        note = f"First-stage F: none, as this covariance cannot test {count} instruments jointly."
        return {"first_stage_f": math.nan, "cragg_donald": cragg_donald, "kleibergen_paap": math.nan}, (note,)
    least = min(each.values())
    notes = ["First-stage F: " + ", ".join(f"{name} {value:.5g}" for name, value in each.items()) + "."]
    if min(least, rank_f) < WEAK_BELOW:
        which = "a first-stage F" if least < WEAK_BELOW else "the Kleibergen–Paap F"
        notes.append(
            f"Warning: weak instruments ({which} is below {WEAK_BELOW}), so the estimates may be biased and the "
            "intervals too short. test.anderson_rubin() stays valid."
        )
    return {"first_stage_f": least, "cragg_donald": cragg_donald, "kleibergen_paap": rank_f}, tuple(notes)


def reduced_form(design: Design, space: Space) -> ReducedForm:
    """Drop collinear terms and instruments, and raise unless the rest identify the model."""
    coding, columns = design.coding, design.columns
    first_endogenous = len(coding.exogenous) + len(coding.instruments)
    exogenous = tuple(j for j in range(len(coding.exogenous)) if space.independent[j])
    offered = range(len(coding.exogenous), first_endogenous)
    instruments = tuple(j for j in offered if space.independent[j])
    endogenous: tuple[int, ...] = ()
    for j in range(first_endogenous, len(columns) - 1):
        # A term that the instruments explain exactly adds no direction to the space, and is a regressor all the same.
        left = residual_of(space.coordinates[len(exogenous) :, [j]], space.coordinates[len(exogenous) :, endogenous])
        if space.independent[j] or independent_columns(left, scales=np.sqrt(space.first.raw_gram[[j], j])):
            endogenous += (j,)
    require_rows(design, space, len(exogenous) + len(endogenous))
    others = "the absorbed effects, terms or earlier instruments" if design.sample.effects else "terms or earlier ones"
    redundant = listing(columns[j].name for j in offered if j not in instruments)
    if not endogenous:
        names = listing(column.name for column in coding.endogenous)
        raise EconError(f"No endogenous term is left: the other terms or effects explain {names}. Absorb fewer.")
    form = ReducedForm(design, space, exogenous, instruments, endogenous)
    if len(instruments) < len(endogenous):
        raise EconError(
            f"Too few instruments: {len(instruments)} excluded instrument{'s' * (len(instruments) != 1)} for "
            f"{len(endogenous)} endogenous term{'s' * (len(endogenous) != 1)} ({listing(form.names)}). "
            + f"Instruments collinear with {others} do not count: {redundant}. " * bool(redundant)
            + "Add instruments that are not among the regressors."
        )
    if (rank := int((form.canonical[0] > _UNEXPLAINED).sum())) < len(endogenous):
        raise EconError(
            f"The model is not identified: the first stages of {listing(form.names)} have rank {rank}, and "
            f"{len(endogenous)} is needed. Add instruments that move each endogenous term separately."
        )
    warn_of_collinear(design, space, (*exogenous, *endogenous))
    if redundant:
        warn(f"Instruments dropped as collinear with {others}: {redundant}.")
    return form
