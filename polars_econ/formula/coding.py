"""From terms to columns: each category's dummies, as many of them as give full rank."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import polars as pl

from polars_econ.aggregate.families import dummies
from polars_econ.engines.session import session
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import ONE, Expr, all_of, product
from polars_econ.formula.bases import observe
from polars_econ.formula.columns import Columns, label
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.formula.levels import find_levels, is_among, level_labels, reference_positions
from polars_econ.formula.limits import MAX_TERMS
from polars_econ.formula.nesting import Groupings
from polars_econ.formula.terms import Term, term_name
from polars_econ.plan.tables import Table

INTERCEPT = "Intercept"

#: A block of a term's columns: the factors that it multiplies, and whether each keeps all its levels.
_Piece = dict[Factor, bool]


class Column(NamedTuple):
    name: str
    expr: Expr


@dataclass(frozen=True)
class Coding:
    """A formula's columns. `seen` is true on rows whose categories all have a level that the sample has."""

    exogenous: tuple[Column, ...]
    endogenous: tuple[Column, ...]
    instruments: tuple[Column, ...]
    seen: Expr
    #: The names that the base levels of `i()` would have.
    base_terms: tuple[str, ...] = ()


class Learnt(NamedTuple):
    """What factors take from a sample: each category's levels, by its key, and each basis's columns."""

    levels: Mapping[Expr, pl.Series]
    bases: Mapping[Factor, list[Column]]


def learn(factors: Sequence[Factor], columns: Columns, table: Table, repeats: Expr) -> Learnt:
    """From `table`, whose rows count `repeats` times each."""
    return Learnt(find_levels(factors, columns, table), _learn_bases(factors, table, repeats))


def code(formula: Formula, columns: Columns, table: Table, repeats: Expr = ONE, learnt: Learnt | None = None) -> Coding:
    """The columns of a formula. What its factors take from `table` may have been `learnt` already."""
    levels, bases = learnt or learn(formula.factors, columns, table, repeats)
    coder = _Coder(levels, bases, Groupings(table, formula), has_constant=formula.intercept or formula.absorbs_constant)
    exogenous = coder.columns(formula.terms)
    if formula.intercept and not formula.absorbs_constant:
        exogenous = (Column(INTERCEPT, ONE), *exogenous)
    # Each of these is coded against the exogenous terms alone.
    endogenous = coder.branch().columns(formula.endogenous)
    instruments = coder.branch().columns(formula.instruments)
    _warn_of_unused_references(formula, coder.reduced)
    _check_names([*exogenous, *endogenous])
    regressor_keys = {factor.key for term in (*formula.terms, *formula.endogenous) for factor in term}
    return Coding(
        exogenous=exogenous,
        endogenous=endogenous,
        instruments=instruments,
        seen=all_of(is_among(key, levels[key]) for key in levels if key in regressor_keys),
        base_terms=tuple(coder.base_terms),
    )


def with_learnt_outcome(formula: Formula, learnt: Learnt) -> Formula:
    """With `scale(y)` as a plain number."""
    if not formula.outcome or not formula.outcome.basis:
        return formula
    ((name, expr),) = learnt.bases[formula.outcome]
    return replace(formula, outcome=Factor(name, value=expr))


def outcome_column(formula: Formula) -> Column:
    assert formula.outcome and formula.outcome.value is not None
    if formula.outcome.basis:
        raise EconError(
            f"This model cannot take {formula.outcome.name} as its outcome. Use {formula.outcome.value_name} as it "
            "is, or standardise it in the data first."
        )
    return Column(formula.outcome.name, formula.outcome.value)


def _learn_bases(factors: Sequence[Factor], table: Table, repeats: Expr) -> dict[Factor, list[Column]]:
    """The columns of each factor that has a basis."""
    calls = [(f, f.basis, f.value) for f in dict.fromkeys(factors) if f.basis and f.value is not None]
    if not calls:
        return {}
    with session(table.source):
        arguments = observe([value for _, _, value in calls], table, repeats)
        return {
            factor: list(map(Column, basis.column_names, basis.learn(argument)))
            for (factor, basis, _), argument in zip(calls, arguments, strict=True)
        }


def _check_names(columns: Sequence[Column]) -> None:
    uses = Counter(column.name for column in columns)
    if repeated := sorted(name for name in uses if uses[name] > 1):
        raise EconError(f"More than one term is named {listing(repeated)}. Remove one, or rename its column.")


def _has_reference(factor: Factor) -> bool:
    """Whether it is a `C()` with `ref=`."""
    return bool(factor.references) and not factor.is_indicator_set


def _warn_of_unused_references(formula: Formula, reduced: Collection[Factor]) -> None:
    for factor in formula.factors:
        if _has_reference(factor) and factor not in reduced:
            assert factor.key is not None
            warn(
                f"{factor.name} keeps all its levels here, so ref= has no effect: no other term stands for the base "
                "level. Add that term (x for g:x, or the intercept), or to leave the level out of the model, write "
                f"i({label(factor.key)}, ref=...) in its place."
            )


class _Coder:
    """Codes terms in turn, giving a category all its dummies only where earlier terms do not already span one.

    A term such as `x:g:h` spans `x` times each subset of its categories, each less its base level. The subsets that no
    earlier term has spanned are its pieces, and pieces are merged where they can be. This is the rule of patsy.
    """

    def __init__(
        self,
        levels: Mapping[Expr, pl.Series],
        bases: Mapping[Factor, list[Column]],
        groupings: Groupings,
        has_constant: bool,
    ) -> None:
        self._levels = levels
        self._bases = bases
        self._groupings = groupings
        self._column_count = 0
        self.base_terms: list[str] = []
        #: The categories that have been coded against a base level.
        self.reduced: set[Factor] = set()
        #: The products of factors that the columns so far span. The empty one is the constant.
        self._spanned: set[frozenset[Factor]] = {frozenset()} if has_constant else set()

    def branch(self) -> _Coder:
        """A coder that goes on from here, and leaves what this one has spanned as it is."""
        branch = _Coder(self._levels, self._bases, self._groupings, has_constant=False)
        branch.reduced = self.reduced
        branch._spanned = set(self._spanned)
        branch._column_count = self._column_count
        return branch

    def columns(self, terms: Sequence[Term]) -> tuple[Column, ...]:
        columns: list[Column] = []
        for term in terms:
            for piece in self._pieces(term):
                by_factor = [self._factor_columns(factor, full=piece[factor]) for factor in term if factor in piece]
                self._count_columns(term, math.prod(map(len, by_factor)))
                columns += _products(by_factor)
        return tuple(columns)

    def _count_columns(self, term: Term, more: int) -> None:
        self._column_count += more
        if self._column_count > MAX_TERMS:
            raise EconError(
                f"With {term_name(term)!r} the model has more than {MAX_TERMS:,} columns, which "
                "is the limit. Absorb large categories instead: 'y ~ x | g', or 'g^h' for an interaction."
            )

    def _newly_spans(self, product_of: frozenset[Factor]) -> bool:
        """Note that this product is now spanned, and say whether it was not before."""
        is_new = product_of not in self._spanned
        self._spanned.add(product_of)
        return is_new

    def _pieces(self, term: Term) -> list[_Piece]:
        if _is_bare_indicator_set(term):
            return [{term[0]: self._newly_spans(frozenset())}]
        categories = [factor for factor in term if factor.key is not None and not factor.is_indicator_set]
        if 2 ** len(categories) > 2 * MAX_TERMS:
            raise EconError(f"An interaction of {len(categories)} categories is past the limit. Absorb it with ^.")
        in_every_piece = [factor for factor in term if factor not in categories]
        names_a_base = any(map(_has_reference, categories))
        pieces: list[_Piece] = []
        for subset in _subsets(categories):
            factors = frozenset([*in_every_piece, *subset])
            if not self._newly_spans(factors):
                continue
            # In C(t, ref=0):treated | id, the effects stand for `treated`, which is what gives ref= its meaning.
            if names_a_base and len(subset) < len(categories) and self._groupings.explain(factors):
                continue
            _merge_into(pieces, dict.fromkeys(in_every_piece, True) | dict.fromkeys(subset, False))
        return pieces

    def _factor_columns(self, factor: Factor, *, full: bool) -> list[Column]:
        if factor.basis:
            return self._bases[factor]
        if factor.key is None:
            assert factor.value is not None
            return [Column(factor.name, factor.value)]
        levels = self._levels[factor.key]
        labels = level_labels(factor, levels)
        names = [_dummy_name(factor, level, full=full) for level in labels]
        omitted = _omitted_levels(factor, labels, full=full)
        if factor.is_indicator_set:
            self.base_terms += [names[i] for i in omitted]
        elif omitted:
            self.reduced.add(factor)
        if len(set(omitted)) == len(labels):
            warn(f"{factor.name!r} has no level in the sample but its base, so it adds no term.")
        flags = dummies([factor.key], levels.to_frame())
        slope = ONE if factor.value is None else factor.value
        return [Column(name, flags[i] * slope) for i, name in enumerate(names) if i not in omitted]


def _is_bare_indicator_set(term: Term) -> bool:
    """Whether it is `i(g)` alone, which spans the constant as `C(g)` does."""
    return len(term) == 1 and term[0].is_indicator_set and term[0].value is None and not term[0].references


def _subsets(factors: Sequence[Factor]) -> Iterator[tuple[Factor, ...]]:
    """Smallest first."""
    for size in range(len(factors) + 1):
        yield from itertools.combinations(factors, size)


def _merge_into(pieces: list[_Piece], new: _Piece) -> None:
    """Add a piece. One that is another times a reduced category joins it, and that category gets all its levels."""
    for old in pieces:
        extra = [factor for factor in new if factor not in old]
        if len(extra) == 1 and old.items() <= new.items() and not new[extra[0]]:
            pieces.remove(old)
            _merge_into(pieces, new | {extra[0]: True})
            return
    pieces.append(new)


def _omitted_levels(factor: Factor, labels: Sequence[Any], *, full: bool) -> list[int]:
    named = reference_positions(factor, labels)
    if not full:
        return named or [0]
    return named if factor.is_indicator_set else []


def _dummy_name(factor: Factor, level: Any, *, full: bool) -> str:
    if factor.affixes:
        before, after = factor.affixes
        return f"{before}{level}{after}"
    return f"{factor.name}[{level}]" if full else f"{factor.name}[T.{level}]"


def _products(by_factor: Sequence[Sequence[Column]]) -> Iterator[Column]:
    """Each way to take one column of every factor. The first factor's varies fastest."""
    for backwards in itertools.product(*reversed(by_factor)):
        chosen = backwards[::-1]
        name = ":".join(column.name for column in chosen) or INTERCEPT
        yield Column(name, product(column.expr for column in chosen))
