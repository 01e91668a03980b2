"""The jump at the cutoff, without and with a correction for its bias, and the covariance of the two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.causal.rd.bandwidths import choose_bandwidths
from polars_econ.estimators.causal.rd.design import Bandwidths, Discontinuity, Settings, Side, prepare_discontinuity
from polars_econ.estimators.causal.rd.local import LocalFit, Window, linearised_ratio, net_of_covariates, sum_window
from polars_econ.estimators.causal.rd.picture import JumpPicture, picture
from polars_econ.estimators.estimate import Estimate, Model, weighting_of
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_NO_JUMP = 1e-9  # a treatment's jump, as a share of its size near the cutoff: with less, it is rounding
_WEAK_F = 10.0


class SideFits(NamedTuple):
    """One side's polynomial at h, and that of one more degree at b."""

    main: LocalFit
    bias: LocalFit

    @property
    def sign(self) -> float:
        return self.main.window.side.sign

    @property
    def wider_window(self) -> Window:
        return max(self.main.window, self.bias.window, key=lambda window: window.width)

    def intercept_bias(self) -> Array:
        """For each variable."""
        return self.main.bias_per_unit(0) * self.bias.coefficients(self.bias.degree)

    def conventional_score(self, mix: Array) -> Expr:
        return self.sign * self.main.loading(0) * self.main.residual(mix)

    def robust_score(self, mix: Array) -> Expr:
        loading = self.main.loading(0) - self.main.bias_per_unit(0) * self.bias.loading(self.bias.degree)
        return self.sign * loading * self.bias.residual(mix)


@dataclass(frozen=True, eq=False)
class JumpModel(Model):
    sample: Sample
    design: Discontinuity
    sides: Sequence[SideFits]
    #: The mixes for the outcome and any treatment, net of the covariates.
    net: Array
    #: The mix whose jump has the estimate's error.
    mix: Array

    def scores(self) -> Scores:
        left, right = ((side.conventional_score(self.mix), side.robust_score(self.mix)) for side in self.sides)
        return Scores(self.sample, [a + b for a, b in zip(left, right, strict=True)], bread=np.eye(2))

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        """The bandwidths stay as they were chosen."""
        _require_supported(kind)
        by_side = [self._side_covariance(side, kind) for side in self.sides]
        root = np.hstack([errors.root for errors in by_side])
        errors = Covariance(kind, root[:2], df=np.asarray(np.inf), description=_description(kind, by_side))
        if self.design.settings.fuzzy is None:
            return replace(estimate, covariance=errors)
        stats = {**estimate.stats, "first_stage_se": float(np.linalg.norm(root[2]))}
        notes = _weak_jump_notes(self.design, stats["first_stage"], stats["first_stage_se"])
        return replace(estimate, covariance=errors, stats=stats, instrument_notes=notes)

    def _side_covariance(self, side: SideFits, kind: Vcov) -> Covariance:
        """Of the conventional jump, the robust one, and the jump in any treatment. Each counts its own K."""
        window = side.wider_window
        columns = [side.conventional_score(self.mix), side.robust_score(self.mix)]
        columns += [side.conventional_score(treatment) for treatment in self.net[1:]]
        conventional, robust = kind.covariances([window.scores(columns, fit.degree) for fit in side])
        if (clusters := conventional.max_rank + 1) <= side.bias.degree + 1:
            raise EconError(
                f"Only {clusters:.0f} clusters have rows within the bandwidth on the {window.side.name} of the cutoff, "
                "which is too few for its polynomial. Cluster on a finer column, or widen the bandwidth."
            )
        root = conventional.root.copy()
        root[1] = robust.root[1]  # both are the same root, but for their factors
        return replace(conventional, root=root)

    def pictures(self) -> list[JumpPicture]:
        self.sample.verify()
        fits = [side.main for side in self.sides]
        names = [column.name for column in self.design.variables[len(self.design.covariates) :]]
        return [picture(fits, name, mix) for name, mix in zip(names, self.net, strict=True)]


def rd(source: Source, formula: Formula, options: Options, kind: Vcov, settings: Settings) -> Estimate:
    _require_supported(kind)
    design = prepare_discontinuity(source, formula, options, settings)
    bandwidths = settings.bandwidths or choose_bandwidths(design, kind)
    sides = [_fit_side(design, side, bandwidths) for side in design.sides]
    net, kept = net_of_covariates([side.main for side in sides])
    collinear = tuple(column.name for j, column in enumerate(design.covariates) if j not in kept)
    if collinear:
        cause = "with the polynomials and earlier covariates, within the bandwidth"
        warn(f"Dropped as collinear {cause}: {listing(collinear)}.", is_in_result=True)

    left, right = sides
    jumps = right.main.coefficients(0) - left.main.coefficients(0)
    biases = right.intercept_bias() - left.intercept_bias()
    stats = {
        "bandwidth": bandwidths.main,
        "bias_bandwidth": bandwidths.bias,
        "n_left": left.main.window.sample.nobs,
        "n_right": right.main.window.sample.nobs,
    }
    mix = net[0]
    conventional = jumps @ mix
    if settings.fuzzy:
        stats["first_stage"] = _treatment_jump(sides, float(jumps @ net[1]), settings.fuzzy.name)
        conventional /= stats["first_stage"]
        mix = linearised_ratio(net[0], net[1], jumps)

    model = JumpModel(design.sample, design, sides, net, mix)
    estimate = Estimate(
        method="Fuzzy discontinuity" if settings.fuzzy else "Sharp discontinuity",
        formula=formula.text,
        outcome=design.outcome.name,
        weighting=weighting_of(design.sample),
        terms=("conventional", "robust"),
        coef=np.array([conventional, conventional - biases @ mix]),
        covariance=None,
        collinear=collinear,
        nobs=design.sample.nobs,
        df_resid=design.sample.nobs - 2 * (settings.degree + 1) - len(kept),
        dropped=design.sample.dropped,
        stats=stats,
        notes=_notes(settings),
        get_model=lambda: model,
    )
    return model.with_vcov(estimate, kind)


def _fit_side(design: Discontinuity, side: Side, bandwidths: Bandwidths) -> SideFits:
    degree = design.settings.degree
    windows = {width: sum_window(design, side, width, top_power=degree + 1) for width in dict.fromkeys(bandwidths)}
    return SideFits(windows[bandwidths.main].fit(degree), windows[bandwidths.bias].fit(degree + 1))


def _treatment_jump(sides: Sequence[SideFits], jump: float, name: str) -> float:
    windows = [side.main.window for side in sides]
    size = max(np.linalg.norm(w.variable_coordinates[:, -1]) / abs(w.power_coordinates[0, 0]) for w in windows)
    if not abs(jump) > _NO_JUMP * size:
        raise EconError(
            f"The treatment {name!r} does not jump at the cutoff, so the effect is not identified. Check cutoff= and "
            "fuzzy=, and that no covariate is the treatment itself."
        )
    return jump


def _require_supported(kind: Vcov) -> None:
    if not (kind.is_plain_sandwich and (kind.assumes_independence or kind.cluster_columns)):
        raise EconError("rd() takes vcov='HC1' (the default), vcov='HC0' or cluster=.")


def _description(kind: Vcov, by_side: Sequence[Covariance]) -> str:
    factors = "each with its own factor" if kind.has_factor else "no factor"
    if not kind.cluster_columns:
        return f"heteroskedasticity-robust ({kind}), added over the two sides, {factors}"
    left, right = (errors.max_rank + 1 for errors in by_side)
    names = " and ".join(kind.cluster_columns)
    return f"clustered (CR1) by {names} ({left:,.0f} left, {right:,.0f} right), added over the two sides, {factors}"


def _notes(settings: Settings) -> tuple[str, ...]:
    chosen = "as given" if settings.bandwidths else "MSE-optimal"
    notes = [f"Cutoff {settings.cutoff:.10g}; degree {settings.degree}; {settings.kernel} kernel; bandwidths {chosen}."]
    if settings.fuzzy:
        notes.append(f"Treatment: {settings.fuzzy.name}.")
    if settings.covariates.terms:
        notes.append(f"Covariates: {settings.covariates.text}.")
    return (*notes, "Report the conventional estimate, with the robust interval and p.")


def _weak_jump_notes(design: Discontinuity, jump: float, error: float) -> tuple[str, ...]:
    if jump**2 >= _WEAK_F * error**2:
        return ()
    assert design.settings.fuzzy
    note = (
        f"The jump in {design.settings.fuzzy.name!r} is weak: {jump:.3g}, with F = {(jump / error) ** 2:.3g}. "
        "The estimate may be biased and its intervals too narrow."
    )
    warn(note)
    return (note,)
