"""The first stages, and how strong they show the instruments to be."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import design_on
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariances
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import DataError, EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.reduced_form import ReducedForm
from polars_econ.estimators.linear.least_squares import least_squares, summarise
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.formula.terms import CONSTANT, term_name
from polars_econ.numerics.inference import Test, wald_statistic

WEAK_BELOW = 10  # Staiger and Stock's rule of thumb


class Strength(NamedTuple):
    """What a summary says of the instruments."""

    stats: dict[str, float]
    notes: tuple[str, ...]


class FirstStages:
    """Each endogenous term on the instruments and, if there are several, their least explained combination too."""

    def __init__(self, form: ReducedForm) -> None:
        self._form = form
        self._excluded = len(form.instruments)
        outcomes = form.canonical.stage_outcomes(form.treatments)
        self._stages = [form.on_instruments(outcome) for outcome in outcomes]
        self._weakest = self._stages[-1]

    def scores(self) -> list[Scores]:
        """Of each stage, for the excluded instruments' coefficients."""
        return [stage.scores_of_last(self._excluded) for stage in self._stages]

    def tests(self, kind: Vcov) -> dict[str, Test]:
        errors = covariances(kind, self.scores())
        return {name: self._f_test(i, errors[i]) for i, name in enumerate(self._form.names)}

    def strength(self, errors: Sequence[Covariance]) -> Strength:
        """`errors` are the covariances of `scores`."""
        return report_strength(
            self._form.names,
            self._excluded,
            self._cragg_donald(),
            lambda i: self._f_test(i, errors[i]).statistic,
            lambda: self._kleibergen_paap(errors[-1]),
        )

    def _f_test(self, i: int, errors: Covariance) -> Test:
        stage = self._stages[i]
        name = f"First stage of {self._form.names[i]}"
        null = "the excluded instruments explain nothing"
        if not stage.ssr:
            return Test(name, math.inf, df=(self._excluded, int(errors.df)), p_value=0.0, null=null, symbol="F")
        return stage.test_last(self._excluded, errors, name, null)

    def _cragg_donald(self) -> float:
        """The weakest combination's F under iid errors."""
        weakest = self._weakest
        if not weakest.ssr:
            return math.inf
        explained = np.square(weakest.regressors[len(self._form.exogenous) :] @ weakest.coef).sum()
        return float(explained / self._excluded / weakest.variance)

    def _kleibergen_paap(self, errors: Covariance) -> float:
        """The rk Wald statistic: the weakest combination's first stage, outside the stronger ones' directions."""
        form = self._form
        weakest = self._weakest
        if not weakest.ssr:
            return math.inf
        contrasts = form.canonical.weak_contrasts(weakest.regressors[len(form.exogenous) : form.moment_count])
        return wald_statistic(contrasts @ weakest.coef, contrasts @ errors.root)


def report_strength(
    names: Sequence[str], count: int, cragg_donald: float, f_of: Callable[[int], float], rk: Callable[[], float]
) -> Strength:
    """For `count` excluded instruments. `f_of` each term and `rk` raise if the covariance has no such test."""
    try:
        by_term = {name: f_of(i) for i, name in enumerate(names)}
        kleibergen_paap = rk() / count
    except DataError:
        raise
    except EconError:
        stats = {"first_stage_f": math.nan, "cragg_donald": cragg_donald, "kleibergen_paap": math.nan}
        return Strength(stats, (f"First-stage F: none, as this covariance cannot test {count} instruments jointly.",))
    least = min(by_term.values())
    notes = ["First-stage F: " + ", ".join(f"{name} {value:.5g}" for name, value in by_term.items()) + "."]
    if min(least, kleibergen_paap) < WEAK_BELOW:
        which = "a first-stage F" if least < WEAK_BELOW else "the Kleibergen–Paap F"
        notes.append(
            f"Warning: weak instruments ({which} is below {WEAK_BELOW}), so the estimates may be biased and the "
            "intervals too short. test.anderson_rubin() stays valid."
        )
    stats = {"first_stage_f": least, "cragg_donald": cragg_donald, "kleibergen_paap": kleibergen_paap}
    return Strength(stats, tuple(notes))


def first_stage_fits(form: ReducedForm, kind: Vcov) -> dict[str, Estimate]:
    """Full fits, each with its own predictions and tests."""
    fits = {}
    for j in form.endogenous:
        name, expr = form.design.columns[j]
        design = design_on(form.design.sample, _first_stage_formula(form.design.formula, Factor(name, expr)))
        fits[name] = summarise(least_squares(design, design.space()), kind, "First stage")
    return fits


def _first_stage_formula(formula: Formula, outcome: Factor) -> Formula:
    terms = tuple(term for term in (*formula.terms, *formula.instruments) if term != CONSTANT)
    intercept = formula.intercept or CONSTANT in formula.instruments
    names = [term_name(term) for term in terms]
    if not intercept:
        names.insert(0, "0")
    text = f"{outcome.name} ~ {' + '.join(names) or '1'}"
    if formula.effects:
        text += " | " + " + ".join(effect.text for effect in formula.effects)
    return replace(formula, outcome=outcome, terms=terms, intercept=intercept, endogenous=(), instruments=(), text=text)
