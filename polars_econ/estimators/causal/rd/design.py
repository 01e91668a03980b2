"""A discontinuity's rows, variables and two sides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from polars_econ.absorb.design import design_on, sample_builder
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError, after_dropping
from polars_econ.estimators.causal.formulas import also_needing, first_number, require_plain
from polars_econ.expr.tree import ONE, Expr, lit, max_of, min_of, sum_of, where
from polars_econ.formula.coding import Column, code
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

KernelName: TypeAlias = Literal["triangle", "uniform", "epanechnikov"]


class Kernel(NamedTuple):
    #: The weight at a distance from 0 to 1, in bandwidths.
    shape: Callable[[Expr], Expr]
    #: Its constant in Silverman's rule of thumb.
    pilot_constant: float
    #: Whether a row at exactly the bandwidth has any weight.
    reaches_edge: bool = False


KERNELS: dict[KernelName, Kernel] = {
    "triangle": Kernel(lambda u: 1.0 - u, pilot_constant=2.576),
    "uniform": Kernel(lambda u: ONE, pilot_constant=1.843, reaches_edge=True),
    "epanechnikov": Kernel(lambda u: 1.0 - u * u, pilot_constant=2.34),
}


class Bandwidths(NamedTuple):
    #: h, of the estimate.
    main: float
    #: b, of its bias.
    bias: float


class Settings(NamedTuple):
    cutoff: float
    #: The treatment, in a fuzzy design.
    fuzzy: Column | None
    covariates: Formula
    degree: int
    kernel: KernelName
    #: None to choose them.
    bandwidths: Bandwidths | None


class Side(NamedTuple):
    name: str
    #: −1 on the left and 1 on the right: its sign in a jump.
    sign: float
    holds: Expr
    nobs: int
    #: The distance from the cutoff to its farthest row.
    reach: float


@dataclass(frozen=True, eq=False)
class Discontinuity:
    sample: Sample
    settings: Settings
    #: Less the cutoff.
    running: Column
    outcome: Column
    covariates: tuple[Column, ...]
    sides: tuple[Side, Side]

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.settings.kernel]

    @property
    def variables(self) -> tuple[Column, ...]:
        """What is fitted on each side: the covariates, the outcome and any treatment. A *mix* combines these."""
        fuzzy = self.settings.fuzzy
        return (*self.covariates, self.outcome, *([fuzzy] if fuzzy else []))


def prepare_discontinuity(source: Source, formula: Formula, options: Options, settings: Settings) -> Discontinuity:
    require_plain(formula, "rd")
    name, x = first_number(formula, "rd")
    if len(formula.terms) > 1:
        raise EconError("rd() takes the running variable alone, as in 'y ~ x'. Pass the other terms as covariates=.")
    extra = {settings.fuzzy.name: settings.fuzzy.expr} if settings.fuzzy else {}
    sample = sample_builder(source, also_needing(formula, settings.covariates), options, {name: x, **extra}).survey()

    outcome = design_on(sample, formula).outcome
    columns = code(settings.covariates, sample.columns, sample.table, sample.repeats).exogenous
    covariates = tuple(column for column in columns if column.expr is not ONE)
    _, cutoff = sample.columns.as_compared(x, lit(settings.cutoff))
    running = Column(name, x - cutoff)
    return Discontinuity(sample, settings, running, outcome, covariates, _sides(sample, running, outcome, settings))


def _sides(sample: Sample, running: Column, outcome: Column, settings: Settings) -> tuple[Side, Side]:
    x = running.expr
    cutoff = settings.cutoff
    on_left = sum_of(where(x < 0.0, sample.repeats, 0.0))
    wanted = [min_of(x), max_of(x), on_left, max_of(outcome.expr) - min_of(outcome.expr)]
    low, high, left_count, outcome_range = totals(sample.table, wanted).tolist()
    if not low < 0 < high:
        raise EconError(
            f"The cutoff {cutoff:g} is outside the data: {running.name!r} runs from {low + cutoff:g} to "
            f"{high + cutoff:g}{after_dropping(sample.dropped)}. Pass a cutoff= with values on both sides of it."
        )
    if not outcome_range:
        raise EconError(f"The outcome {outcome.name!r} is constant in the sample, so it has no jump. Check it.")
    left = Side("left", sign=-1.0, holds=x < 0.0, nobs=round(left_count), reach=-low)
    right = Side("right", sign=1.0, holds=x >= 0.0, nobs=sample.nobs - left.nobs, reach=high)
    return left, right
