"""Average marginal effects, with delta-method errors that include the uncertainty of absorbed effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import sums, totals
from polars_econ.covariance.compute import covariance
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import INDEX, Estimate
from polars_econ.estimators.identification import find_collinearity
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.row_functions import replace_nodes
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, all_of, count_if, dummy, node, param, substitute, walk
from polars_econ.formula.coding import Column
from polars_econ.formula.factors import Factor
from polars_econ.numerics.matrices import square_root

if TYPE_CHECKING:
    from polars_econ.estimators.glm.estimator import GlmModel


#: From some columns, how much each of them changes.
Change = Callable[[Sequence[Expr]], list[Expr]]


class Effect(NamedTuple):
    """A row's effect, and its derivative in the index. A coefficient's is pull·(x, unless replaced) + `direct`."""

    name: str
    value: Expr
    pull: Expr
    direct: dict[int, Expr]
    replaced: Sequence[int] = ()
    #: The ways in which the effect supposes a row to be other than it is.
    changes: Sequence[Change] = ()


class _Response:
    def __init__(self, model: GlmModel) -> None:
        self.columns, self.coef, self.index = [column.expr for column in model.columns], model.fit.coef, model.fit.index
        self._curve = [model.problem.family.mean(INDEX)]
        for _ in range(2):
            self._curve += derivatives(self._curve[-1:], INDEX)

    def at(self, index: Expr) -> list[Expr]:
        """The mean, its slope and its curvature."""
        return substitute(self._curve, {INDEX: index})

    def slope(self, name: str, slopes: Sequence[Expr]) -> Effect:
        """For a variable that moves the columns at these rates."""
        (_, density, bend), rate = self.at(self.index), combination(slopes, self.coef)
        return Effect(
            name, density * rate, bend * rate, {j: density * s for j, s in enumerate(slopes) if s is not ZERO}
        )

    def contrast(self, name: str, touched: list[int], on: Sequence[Expr], off: Sequence[Expr]) -> Effect:
        """For setting the `touched` columns to `on` rather than `off`."""
        rest = self.index - combination([self.columns[j] for j in touched], self.coef[touched])
        high, low = (self.at(rest + combination(values, self.coef[touched])) for values in (on, off))
        direct = {j: high[1] * a - low[1] * b for j, a, b in zip(touched, on, off, strict=True)}
        return Effect(name, high[0] - low[0], high[1] - low[1], direct, touched)


def _parts(expr: Expr) -> Iterator[Expr]:
    """What an expression moves with. A lag or a category of a variable does not move with its present value."""
    return walk([expr], _inside)


def _inside(expr: Expr) -> Sequence[Expr]:
    return () if expr.op in ("lag", "float", "lookup") else expr.args[:1] if expr.op == "dummy" else expr.args


def _rates(exprs: Sequence[Expr], variable: Expr) -> list[Expr]:
    moved = param("variable")
    held = [e for e in walk(exprs, _inside) if e.op == "lag" and e is not variable]
    there = {variable: moved} | {e: node("held", value=i) for i, e in enumerate(held)}
    return replace_nodes(derivatives(replace_nodes(exprs, there), moved), {new: old for old, new in there.items()})


def _is_indicator(value: Expr, model: GlmModel) -> bool:
    if value.op == "float":
        return model.sample.columns.dtype_of(value.args[0]).to_python() is bool
    return value.op == "where" and value.args[1].op == "where" and value.args[1].args[1:] == (ONE, ZERO)


def _of_numbers(model: GlmModel, response: _Response, factors: Sequence[Factor]) -> Iterator[Effect]:
    variables: dict[Expr, str] = {}
    for factor in factors:
        if factor.value is not None:
            variables.setdefault(factor.value, factor.affixes[1][1:] if factor.affixes else factor.name)
    for value, name in variables.items():
        touched = [j for j, column in enumerate(response.columns) if value in set(_parts(column))]
        if not touched:
            continue
        if _is_indicator(value, model):
            exprs = [response.columns[j] for j in touched]
            effect = response.contrast(name, touched, *(replace_nodes(exprs, {value: level}) for level in (ONE, ZERO)))
            yield effect._replace(changes=[partial(_to_value, variable=value, level=level) for level in (ONE, ZERO)])
        elif not any(part in variables for part in _parts(value) if part is not value):
            effect = response.slope(name, _rates(response.columns, value))
            yield effect._replace(changes=[partial(_rates, variable=value)])


def _to_value(columns: Sequence[Expr], variable: Expr, level: Expr) -> list[Expr]:
    moved = replace_nodes(columns, {variable: level})
    return [ZERO if new is old else new - old for new, old in zip(moved, columns, strict=True)]


def _to_level(columns: Sequence[Expr], key: Expr, level: Any) -> list[Expr]:
    return [_at_level(c, key, level) - c if c.op == "dummy" and key in c.args[1:] else ZERO for c in columns]


def _at_level(column: Expr, key: Expr, level: Any) -> Expr:
    value, *keys = column.args
    if any(own != level for own_key, own in zip(keys, column.value, strict=True) if own_key is key):
        return ZERO
    others = [(own_key, own) for own_key, own in zip(keys, column.value, strict=True) if own_key is not key]
    return dummy([k for k, _ in others], [own for _, own in others], value) if others else value


def _of_categories(model: GlmModel, response: _Response) -> Iterator[Effect]:
    """Each level that has a dummy of its own, against the base level."""
    coded, kept = model.design.coding.exogenous, {column.name for column in model.columns}
    flags = [column for column in coded if column.expr.op == "dummy"]
    for key in dict.fromkeys(c.expr.args[1] for c in flags if len(c.expr.args) == 2 and c.expr.args[0] is ONE):
        own = {c.expr.value[0]: c for c in flags if c.expr.args == (ONE, key)}
        touched = [j for j, e in enumerate(response.columns) if e.op == "dummy" and key in e.args[1:]]
        levels = (c.expr.value[c.expr.args.index(key, 1) - 1] for c in flags if key in c.expr.args[1:])
        base = _base_level(model, own, kept, next((level for level in levels if level not in own), None))
        off = [_at_level(response.columns[j], key, base) for j in touched]
        for level, column in own.items():
            if column.name in kept and level != base:
                on = [_at_level(response.columns[j], key, level) for j in touched]
                effect = response.contrast(column.name, touched, on, off)
                yield effect._replace(changes=[partial(_to_level, key=key, level=to) for to in (level, base)])


def _base_level(model: GlmModel, own: dict[Any, Column], kept: set[str], omitted: Any) -> Any:
    """The `omitted` level; or if every row has a dummy, a level whose dummy was dropped, or else the first."""
    counts = sums(model.sample.table, [column.expr for column in own.values()])
    if counts.sum() < model.sample.row_count:
        return omitted
    present = [level for level, count in zip(own, counts, strict=True) if count]
    return next((level for level in present if own[level].name not in kept), present[0])


def _identified(model: GlmModel, effects: Sequence[Effect]) -> Array:
    """False for an effect that moves a dropped term, in a way that no row of the sample did."""
    dropped = [column for j, column in enumerate(model.design.coding.exogenous) if j not in model.fit.places]
    dropped_exprs = [column.expr for column in dropped]
    doubtful = [
        m
        for m, effect in enumerate(effects if dropped else ())
        if any(moved is not ZERO for change in effect.changes for moved in change(dropped_exprs))
    ]
    identified = np.ones(len(effects), dtype=bool)
    if doubtful:
        collinearity = find_collinearity(model.sample, model.columns, dropped)
        stays = (all_of(collinearity.survives(c(collinearity.columns)) for c in effects[m].changes) for m in doubtful)
        identified[doubtful] = totals(model.sample.table, [count_if(~condition) for condition in stays]) == 0
    if names := [effect.name for effect, flag in zip(effects, identified, strict=True) if not flag]:
        warn(
            f"The marginal effects of {listing(names)} are null: they depend on terms that the sample cannot "
            f"estimate ({listing(column.name for column in dropped)}). Merge the empty cells, or drop the interaction."
        )
    return identified


def margins(model: GlmModel, estimate: Estimate) -> tuple[list[str], Array, Array]:
    sample, response, at = model.sample, _Response(model), model.working
    factors = list(dict.fromkeys(factor for term in model.design.formula.terms for factor in term))
    effects = [*_of_numbers(model, response, factors), *_of_categories(model, response)]
    if not effects:
        raise EconError("The model has no regressor, and so no marginal effects.")
    order = {name: j for j, name in enumerate(estimate.terms)}
    effects.sort(key=lambda effect: order.get(effect.name, len(order)))
    direct = [(m, j, e) for m, effect in enumerate(effects) for j, e in effect.direct.items() if e is not ZERO]
    wanted = [ONE, *(effect.value for effect in effects), *(e for _, _, e in direct)]
    weight, *found = sums(sample.table, [sample.weight * e for e in wanted])
    # Σ w·pull·x is a cross-product under the weights w·h. Demeaning x there lets the effects respond to β.
    size, pulls = len(response.columns), [effect.pull / at.weight for effect in effects]
    projection = project(sample.table, [*response.columns, *pulls], sample.weight * at.weight, sample.effects)
    gradient = projection.gram[size:, :size].copy()
    for m, effect in enumerate(effects):
        gradient[m, list(effect.replaced)] -= projection.raw_gram[size + m, list(effect.replaced)]
    for (m, j, _), value in zip(direct, found[len(effects) :], strict=True):
        gradient[m, j] += value
    errors = np.linalg.norm(gradient @ estimate.errors.root, axis=1)
    if sample.effects:
        # The effects' own errors enter through the part of pull/h that they explain.
        explained = [pull - left for pull, left in zip(pulls, projection.demeaned()[size:], strict=True)]
        scores = model.scores()
        assert scores.classical is not None
        joint = replace(
            scores,
            columns=[*scores.columns, *(sample.precision * at.score * column for column in explained)],
            bread=np.hstack([gradient @ scores.bread, np.eye(len(effects))]),
            classical=np.hstack(
                [gradient @ scores.classical, square_root((projection.raw_gram - projection.gram)[size:, size:])]
            ),
        )
        errors = covariance(estimate.errors.kind, joint).errors
    divisors = np.where(_identified(model, effects), weight, np.nan)
    return [effect.name for effect in effects], np.array(found[: len(effects)]) / divisors, errors / divisors
