"""`by=`: one regression for each group, from sums that are taken for all the groups at once."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from polars_econ.absorb.design import Design, design_on, screen_for
from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.rounding import judged_squares
from polars_econ.absorb.space import check_sizes
from polars_econ.aggregate.families import dummies
from polars_econ.aggregate.products import gram, gram_with
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.compute import covariances
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.sandwich import ratio, scaled
from polars_econ.covariance.scores import Grouping, LeastSquares, Scores
from polars_econ.engines.session import collect, session
from polars_econ.errors import DataError, EconError, EconWarning, listing, warn
from polars_econ.estimators.estimate import Estimate, Model, no_variance, too_little_variance, weighting_of
from polars_econ.estimators.grouped.checks import absent_bases, grouped_index, warn_of_lost_lags
from polars_econ.estimators.grouped.stages import GroupStages
from polars_econ.estimators.linear.least_squares import fit_notes, fit_statistics
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, all_of, count, count_if, dot, max_of, min_of, sum_of, total
from polars_econ.formula.columns import Columns, Key
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import diagonal, transpose
from polars_econ.numerics.orthogonal import Orthogonaliser, solve_upper
from polars_econ.plan.tables import Source
from polars_econ.sample.effects import Effect
from polars_econ.sample.selection import Options, Sample, Tally

Fitter = Callable[[Source, Formula, Options, Vcov], Estimate]


@dataclass(frozen=True, eq=False)
class GroupEstimates:
    """For each row of `groups.levels`, an estimate or the reason there is none."""

    by: Key
    groups: Groups
    outcomes: Sequence[Estimate | str]


def fit_groups(source: Source, formula: Formula, options: Options, kind: Vcov, by: Key, fit: Fitter) -> GroupEstimates:
    """`fit` fits one group alone: for models that cannot share scans, and when a group's fit needs its rows."""
    index = options.index
    options = replace(options, keys=options.keys + by.columns, index=grouped_index(index, by), many_passes=True)
    nested = tuple(Key(e.name, tuple(dict.fromkeys(by.columns + e.columns))) for e in formula.effects)
    screen = screen_for(source, replace(formula, effects=nested), options)
    rows = screen.rows.filter(all_of(map(Columns(source).present, by.exprs)))
    levels = collect(rows.group(*by.exprs), by.exprs)
    groups = Groups(by.exprs, levels.sort(levels.columns))
    design = design_on(screen.survey(), replace(formula, effects=nested))
    warn_of_lost_lags(design, index, by)

    cautions: dict[int, list[str]] = {}

    def alone(i: int) -> Estimate:
        assert groups.levels is not None
        (member,) = dummies(by.exprs, groups.levels[i : i + 1])
        with session(source), warnings.catch_warnings(record=True, action="always", category=EconWarning) as caught:
            estimate = fit(source, formula, replace(options, subset=member > 0.5), kind)
        cautions[i] = [str(warning.message) for warning in caught if warning.category is EconWarning]
        return estimate

    outcomes: list[Estimate | str | None] = [None] * levels.height
    if _can_share_scans(formula, kind):
        tallies = totals(rows, screen.counts(design.sample.keep & screen.valid), groups)
        outcomes = _Together(design, groups, [Tally.of(row) for row in tallies]).estimates(kind, alone)
    else:
        kind.compare_groups(design.sample, groups)
    found = (_or_reason(alone, i) if outcome is None else outcome for i, outcome in enumerate(outcomes))
    settled = [outcome if isinstance(outcome, str) else outcome.reviewed(quietly=True) for outcome in found]
    _warn_of_groups(settled, kind)
    _pass_on(cautions.values(), len(settled))
    return GroupEstimates(by, groups, _with_base_notes(settled, design, groups))


def _can_share_scans(formula: Formula, kind: Vcov) -> bool:
    if kind.corrects_leverage and kind.assumes_independence:
        return len(formula.effects) <= 1 and not formula.endogenous
    return len(formula.effects) <= 2 and kind.handles_groups


def _or_reason(fit: Callable[[int], Estimate], i: int) -> Estimate | str:
    try:
        return fit(i)
    except DataError:
        raise
    except EconError as error:
        return str(error)


def _with_base_notes(outcomes: list[Estimate | str], design: Design, groups: Groups) -> list[Estimate | str]:
    """A group without a category's first level takes its own, and then the same names stand for other contrasts."""
    names = {column.name for column in (*design.coding.exogenous, *design.coding.endogenous)}
    fitted = {i: outcome for i, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    if all(names <= {*estimate.terms, *estimate.collinear} for estimate in fitted.values()):
        return outcomes
    for name, is_absent in absent_bases(design, groups).items():
        lacking = [i for i in fitted if is_absent[i]]
        for i in lacking:
            note = f"Warning: this group lacks the first level of {name!r}, so its base level is not the other groups'."
            fitted[i] = replace(fitted[i], notes=(*fitted[i].notes, note))
        if lacking:
            warn(
                f"{len(lacking):,} of {len(outcomes):,} groups lack the first level of {name!r} and take another as "
                "their base, so terms of the same name are different contrasts. Choose a level that every group has, "
                "as in C(g, ref='b')."
            )
    return [fitted.get(i, outcome) for i, outcome in enumerate(outcomes)]


def _warn_of_groups(outcomes: Sequence[Estimate | str], kind: Vcov) -> None:
    if reasons := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        warn(
            f"{len(reasons):,} of {len(outcomes):,} groups could not be fitted; glance() says why. First: {reasons[0]}"
        )
    if dropped := [outcome.collinear for outcome in outcomes if not isinstance(outcome, str) and outcome.collinear]:
        warn(f"Dropped as collinear in {len(dropped):,} groups: {listing({n: 0 for names in dropped for n in names})}.")
    if void := [names for outcome in outcomes if not isinstance(outcome, str) and (names := outcome.degenerate)]:
        terms = {name: 0 for names in void for name in names}
        warn(f"In {len(void):,} of {len(outcomes):,} groups, the {no_variance(terms, kind)}")
    elif low := [names for outcome in outcomes if not isinstance(outcome, str) and (names := outcome.understated)]:
        terms = {name: 0 for names in low for name in names}
        warn(f"In {len(low):,} of {len(outcomes):,} groups, the {too_little_variance(terms)}")


def _pass_on(cautions: Iterable[list[str]], groups: int) -> None:
    """One warning for those of the groups that were fitted alone. Collinear terms have had theirs."""
    left = [[text for text in own if not text.startswith("Dropped as collinear")] for own in cautions]
    if warned := [own for own in left if own]:
        warn(f"{len(warned):,} of {groups:,} groups gave warnings. First: {' '.join(warned[0])}")


def _model_of(fit: Callable[[int], Estimate], i: int, sample: Sample) -> Model:
    """A group is fitted again when its rows are needed, which must be the rows that gave its estimates."""
    sample.verify()
    return fit(i).model


class _Together:
    """OLS or 2SLS for every group, with a leading axis on each array. Dropped terms keep a place, with zeros."""

    def __init__(self, design: Design, groups: Groups, tallies: list[Tally]) -> None:
        self._design, self._sample, self._groups, self._tallies = design, design.sample, groups, tallies
        self._nobs = np.array([tally.nobs for tally in tallies], dtype=float)
        coding = design.coding
        self._instruments = len(coding.exogenous) + len(coding.instruments)
        self._places = [*range(len(coding.exogenous)), *range(self._instruments, len(design.columns) - 1)]
        self._nested: dict[tuple[tuple[Expr, ...], ...], Array] = {}
        self._orthogonalise()
        self._solve()

    def _orthogonalise(self) -> None:
        sample, groups = self._sample, self._groups
        columns = [column.expr for column in self._design.columns]
        self._projection: Projection | None = None
        basis = None
        while True:
            working, squares = columns, [sum_of(sample.weight * column * column) for column in columns]
            if sample.effects:
                self._projection = project(sample.table, columns, sample.weight, sample.effects)
                working = self._projection.demeaned()
            matrix, raw = gram_with(sample.table, working, squares, sample.weight, groups)
            if basis is None:
                check_sizes(sample.table, self._design.columns, raw.sum(axis=0))
                basis = Orthogonaliser(judged_squares(sample.table, columns, sample.weight, matrix, raw, groups))
                self._squares = raw
            step = basis.refine(matrix, raw)
            if step is None:
                break
            replaced = np.asarray(basis.replaced.any(axis=0))
            columns = [
                dot(working, groups.constants(step[..., j])) if replaced[j] else c for j, c in enumerate(columns)
            ]
        self._basis, self._working = basis, working

    def _solve(self) -> None:
        coordinates, size = self._basis.coordinates, self._instruments
        regressors, outcome = coordinates[..., self._places], coordinates[..., -1:]
        explained = regressors[:, :size]
        self._kept = self._basis.independent[:, self._places]
        self._is_regular = np.ones(len(coordinates), dtype=bool)
        if self._design.coding.endogenous:
            if size < len(self._places):
                raise EconError(f"Too few instruments: {size} for {len(self._places)} terms. Add instruments.")
            orthogonal, upper = np.linalg.qr(explained)
            strong = np.abs(diagonal(upper)) > 1e-8 * np.linalg.norm(regressors, axis=1)
            self._is_regular = strong.all(axis=1) & self._basis.independent[:, :-1].all(axis=1)
        else:
            orthogonal, upper = np.broadcast_to(np.eye(size), explained.shape), explained * self._kept[..., None]
        self._influence = solve_upper(upper, transpose(orthogonal))
        self._coef = (self._influence @ outcome[:, :size])[..., 0]
        self._residual = (outcome - regressors @ self._coef[..., None])[..., 0]
        if not self._design.coding.endogenous:
            self._residual[:, :size] = 0
        else:
            is_tiny = np.linalg.norm(self._residual, axis=1) < 1e-12 * np.linalg.norm(outcome[..., 0], axis=1)
            self._residual[is_tiny & ~self._basis.independent[:, -1]] = 0
        self._count_effects()
        self._rank = self._kept.sum(axis=1) + self._absorbed_rank
        self._ssr = np.square(self._residual).sum(axis=1)

    def _count_effects(self) -> None:
        effects, groups = self._sample.effects, self._groups
        self._levels: dict[Effect, Array] = {
            effect: totals(self._sample.table.group(*effect.exprs), [count()], groups)[:, 0]
            for effect in (effects.all if effects else ())
        }
        self._absorbed_rank = sum(self._levels.values(), np.zeros(groups.shape))
        for minor in self._projection.minors if self._projection else ():
            assert minor.effect.levels is not None
            owners = groups.index(minor.effect.levels[:, : len(groups.keys)])
            self._absorbed_rank -= np.bincount(
                owners[np.unique(minor.labels, return_index=True)[1]], None, len(self._nobs)
            )

    def _nested_rank(self, clusters: tuple[tuple[Expr, ...], ...]) -> Array:
        if clusters not in self._nested:
            self._nested[clusters] = self._count_nested(clusters)
        return self._nested[clusters]

    def _count_nested(self, clusters: tuple[tuple[Expr, ...], ...]) -> Array:
        """How much less the effects count in K, for being nested in these clusters."""
        nested = []
        for effect in self._levels:
            splits = [count_if(~all_of(min_of(key).eq(max_of(key)) for key in keys)) for keys in clusters]
            nested.append((totals(self._sample.table.group(*effect.exprs), splits, self._groups) == 0).any(axis=1))
        if not nested:
            return np.zeros(self._groups.shape)
        alone = sum(flag * levels for flag, levels in zip(nested, self._levels.values(), strict=True))
        return np.where(np.all(nested, axis=0), self._absorbed_rank - 1, np.maximum(alone - 1, 0))

    def _scores(self, influence: Array, residual: Array, rank: Array) -> Scores:
        size, to_basis, sample = self._instruments, self._basis.to_basis, self._sample
        error = dot(self._working, self._groups.constants((to_basis @ residual[..., None])[..., 0]))
        return Scores(
            sample,
            [sample.precision * error * column for column in self._working[:size]],
            influence @ transpose(to_basis[:, :size, :size]),
            classical=scaled(influence, ratio(np.square(residual).sum(axis=1), self._nobs - rank)),
            rank=rank,
            least_squares=LeastSquares(
                cluster_rank=lambda clusters: rank - self._nested_rank(tuple(keys for keys, _ in clusters)),
                leverage=self._leverage,
            ),
            grouping=Grouping(self._groups, sizes=self._nobs),
        )

    def _leverage(self) -> tuple[Expr, Expr]:
        """For least squares with at most one effect."""
        size, levels = self._instruments, self._projection and self._projection.levels
        directions = transpose(self._basis.to_basis[:, :size, :size])
        entries = self._groups.constants(directions.reshape(len(directions), -1))
        of_terms = total(dot(self._working[:size], entries[j * size : (j + 1) * size]) ** 2.0 for j in range(size))
        return of_terms, levels.lookup(1.0 / sum_of(self._sample.weight)) if levels else ZERO

    def _covariances(self, kind: Vcov, stages: GroupStages | None) -> list[Covariance]:
        """The fits' covariance and then their first stages', from the same scans."""
        models = [(self._influence, self._residual, self._rank)]
        if stages:
            models += [(stages.influence, residual, stages.rank) for residual in stages.residuals]
        return covariances(kind, [self._scores(*model) for model in models])

    def _statistics(self) -> tuple[dict[str, Any], Array]:
        """Each group's statistics, and whether its outcome varies."""
        sample, outcome = self._sample, self._design.outcome.expr
        weights, linear, logs = np.array([(t.weight_sum, t.outcome_sum, t.log_precision) for t in self._tallies]).T
        (mean,) = self._groups.constants(np.nan_to_num(ratio(linear, weights))[:, None])
        moments = gram(sample.table, [ONE, outcome - mean], sample.weight, self._groups)
        variation = moments[:, 1, 1] - np.nan_to_num(ratio(moments[:, 0, 1] ** 2, weights))
        within = np.square(self._basis.coordinates[..., -1]).sum(axis=1)
        centred = self._design.formula.intercept or sample.effects is not None
        logs = logs + (np.nan if self._design.coding.endogenous else 0)
        stats = fit_statistics(
            self._ssr,
            variation if centred else within,
            within if sample.effects else np.nan,
            self._nobs,
            self._rank,
            centred,
            logs,
        )
        return stats, (variation > 1e-27 * self._squares[:, -1]) & (within > 1e-25 * self._squares[:, -1])

    def estimates(self, kind: Vcov, alone: Callable[[int], Estimate]) -> list[Estimate | str | None]:
        """None for a group that must be fitted alone."""
        design, shape = self._design, self._groups.shape
        stages = None
        if design.coding.endogenous:
            stages = GroupStages(design.coding, self._basis.coordinates, self._nobs, self._absorbed_rank)
        (errors, *stage_errors), (stats, varies) = self._covariances(kind, stages), self._statistics()
        max_rank = np.broadcast_to(errors.max_rank, shape)
        columns = [design.columns[j] for j in self._places]
        is_dummy = np.array([column.expr.op == "dummy" for column in columns], dtype=bool)
        collinear = ~self._kept & ~(is_dummy & (self._squares[:, self._places] == 0))
        method = "2SLS" if design.coding.endogenous else "OLS" if self._sample.weight is ONE else "WLS"
        names, values = np.array([column.name for column in columns], dtype=object), np.array(list(stats.values())).T
        outcomes: list[Estimate | str | None] = []
        for i, tally in enumerate(self._tallies):
            kept = self._kept[i]
            if not tally.kept:
                outcomes.append(f"No rows are left: all {tally.rows:,} were dropped.")
            elif tally.nobs <= self._rank[i]:
                outcomes.append(f"Too few rows: {tally.nobs:,} observations leave no degrees of freedom.")
            elif not varies[i]:
                outcomes.append(f"The outcome {design.outcome.name!r} is constant, or absorbed by the effects.")
            elif max_rank[i] < 1:
                outcomes.append("There is only one cluster or period, and these errors need at least two.")
            elif not self._is_regular[i] or (collinear[i] & is_dummy).any() or not self._rank[i]:
                outcomes.append(None)  # a category's base level may be absent
            else:
                strength, notes = stages.strength(i, stage_errors) if stages else ({}, ())
                estimate = Estimate(
                    method=method,
                    formula=design.formula.text,
                    outcome=design.outcome.name,
                    terms=tuple(names[kept]),
                    coef=self._coef[i, kept],
                    covariance=errors.of_group(i, kept),
                    nobs=tally.nobs,
                    df_resid=int(tally.nobs - self._rank[i]),
                    stats=dict(zip(stats, values[i].tolist(), strict=True)) | strength,
                    dropped=tally.dropped,
                    get_model=cache(partial(_model_of, alone, i, self._sample)),
                    collinear=tuple(names[collinear[i]]),
                    absorbed={effect.key.name: int(levels[i]) for effect, levels in self._levels.items()},
                    weighting=weighting_of(self._sample),
                    notes=fit_notes(self._ssr[i]),
                    instrument_notes=notes,
                    base_terms=design.coding.base_terms,
                )
                outcomes.append(estimate)
        return outcomes
