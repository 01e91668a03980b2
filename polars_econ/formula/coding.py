"""From terms to columns: the levels of categories, and which of their dummies give full rank."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_econ.aggregate.families import dummies
from polars_econ.engines.base import Request
from polars_econ.engines.session import session
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import ONE, Expr, all_of, col, is_null, product
from polars_econ.formula.advice.text_columns import check_category
from polars_econ.formula.columns import Columns, label
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.formula.limits import MAX_LEVELS, MAX_TERMS
from polars_econ.formula.nesting import Groupings
from polars_econ.formula.terms import Term, term_name
from polars_econ.plan.tables import Table, Values

INTERCEPT = "Intercept"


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


def code(formula: Formula, columns: Columns, table: Table) -> Coding:
    """The columns of a formula, with levels as they occur in `table`."""
    levels = _find_levels([factor for factor in formula.factors if factor.key is not None], columns, table)
    coder = _Coder(levels, Groupings(table, formula), has_constant=formula.intercept or bool(formula.effects))
    intercept = (Column(INTERCEPT, ONE),) if formula.intercept and not formula.effects else ()
    exogenous = intercept + coder.columns(formula.terms)
    endogenous, instruments = coder.branch().columns(formula.endogenous), coder.branch().columns(formula.instruments)
    _warn_of_unused_references(formula, coder.reduced)
    names = [column.name for column in (*exogenous, *endogenous)]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise EconError(f"More than one term is named {listing(repeated)}. Remove one, or rename its column.")
    predictors = {factor.key for term in (*formula.terms, *formula.endogenous) for factor in term}
    seen = all_of(_is_among(key, found) for key, found in levels.items() if key in predictors)
    return Coding(exogenous, endogenous, instruments, seen, tuple(coder.base_terms))


def _has_reference(factor: Factor) -> bool:
    """Whether it is a `C()` with `ref=`. An `i()` leaves out its `ref` wherever it stands."""
    return bool(factor.references) and not factor.affixes


def _warn_of_unused_references(formula: Formula, reduced: Collection[Factor]) -> None:
    for factor in formula.factors:
        if _has_reference(factor) and factor not in reduced:
            assert factor.key is not None
            warn(
                f"{factor.name} keeps all its levels here, so ref= has no effect: no other term stands for the base "
                "level. Add that term (x for g:x, or the intercept), or to leave the level out of the model, write "
                f"i({label(factor.key)}, ref=...) in its place."
            )


def _is_among(key: Expr, levels: pl.Series) -> Expr:
    table = Values(levels.to_frame().with_columns(seen=True), (key, col("level seen")), (key,))
    return ~is_null(table.lookup(col("level seen")))


def _find_levels(factors: Sequence[Factor], columns: Columns, table: Table) -> dict[Expr, pl.Series]:
    requests = {f.key: Request(table.group(f.key), [f.key]) for f in factors if f.key is not None}
    if not requests:
        return {}
    with session(table.source) as engine:
        engine.together(list(requests.values()))
        found = {
            key: engine.collect(request.table, request.exprs, MAX_LEVELS + 1).to_series().sort()
            for key, request in requests.items()
        }
    for factor in factors:
        assert factor.key is not None
        name, dtype, levels = label(factor.key), columns.dtype_of(factor.key), found[factor.key]
        if dtype == pl.String:
            check_category(name, levels.to_list(), declared=factor.declared)
        if len(levels) > MAX_LEVELS:
            raise EconError(
                f"{factor.name!r} has more than {MAX_LEVELS:,} levels, which is the limit for dummies. "
                f"Absorb it instead: 'y ~ x | {name}'."
            )
        if isinstance(dtype, pl.Enum):
            found[factor.key] = levels.cast(dtype).sort().cast(pl.String)
        elif (declared := columns.declared_levels(factor.key)) is not None:
            found[factor.key] = declared.filter(declared.is_in(levels.implode())).alias(levels.name)
    return found


class _Coder:
    """Codes terms in turn, giving a category all its dummies only where earlier terms do not already span one."""

    def __init__(self, levels: Mapping[Expr, pl.Series], groupings: Groupings, has_constant: bool) -> None:
        self._levels = levels
        self._groupings = groupings
        self._count = 0
        self.base_terms: list[str] = []
        #: The categories that have been coded against a base level.
        self.reduced: set[Factor] = set()
        self._spanned: set[frozenset[Factor]] = {frozenset()} if has_constant else set()

    def branch(self) -> _Coder:
        copy = _Coder(self._levels, self._groupings, False)
        copy.reduced = self.reduced
        copy._spanned, copy._count = set(self._spanned), self._count
        return copy

    def columns(self, terms: Sequence[Term]) -> tuple[Column, ...]:
        columns: list[Column] = []
        for term in terms:
            for coding in self._codings(term):
                parts = [self._factor_columns(f, full=coding[f]) for f in term if f in coding]
                self._count += math.prod(map(len, parts))
                if self._count > MAX_TERMS:
                    raise EconError(
                        f"With {term_name(term)!r} the model has more than {MAX_TERMS:,} columns, which "
                        "is the limit. Absorb large categories instead: 'y ~ x | g', or 'g^h' for an interaction."
                    )
                for chosen in itertools.product(*reversed(parts)):
                    name = ":".join(c.name for c in chosen[::-1]) or INTERCEPT
                    columns.append(Column(name, product(c.expr for c in chosen[::-1])))
        return tuple(columns)

    def _codings(self, term: Term) -> list[dict[Factor, bool]]:
        """The parts of a term not yet spanned, each saying which categories keep their base level."""
        if len(term) == 1 and term[0].affixes and term[0].value is None and not term[0].references:
            full = frozenset() not in self._spanned
            self._spanned.add(frozenset())
            return [{term[0]: full}]
        categories = [f for f in term if f.key is not None and not f.affixes]
        if 2 ** len(categories) > 2 * MAX_TERMS:
            raise EconError(f"An interaction of {len(categories)} categories is past the limit. Absorb it with ^.")
        fixed = [f for f in term if f not in categories]
        names_a_base = any(map(_has_reference, categories))
        pieces: list[dict[Factor, bool]] = []
        for size in range(len(categories) + 1):
            for subset in itertools.combinations(categories, size):
                span = frozenset([*fixed, *subset])
                if span in self._spanned:
                    continue
                self._spanned.add(span)
                # In C(t, ref=0):treated | id, the effects stand for `treated`, which is what gives ref= its meaning.
                is_lower_order = size < len(categories)
                if not (names_a_base and is_lower_order and self._groupings.explain(span)):
                    _merge_into(pieces, dict.fromkeys(fixed, True) | dict.fromkeys(subset, False))
        return pieces

    def _factor_columns(self, factor: Factor, full: bool) -> list[Column]:
        if factor.key is None:
            assert factor.value is not None
            return [Column(factor.name, factor.value)]
        levels = self._levels[factor.key]
        flags, values = dummies([factor.key], levels.to_frame()), levels.to_list()
        if len(set(values)) < len(values):  # Python has no nanoseconds
            values = levels.cast(pl.String).to_list()
        omitted = [_find_reference(factor, values, reference) for reference in factor.references]
        if factor.affixes:
            omitted = omitted or [0] * (not full)
            before, after = factor.affixes
            self.base_terms += [f"{before}{values[i]}{after}" for i in omitted]
        else:
            omitted = [] if full else omitted or [0]
            if omitted:
                self.reduced.add(factor)
            before, after = f"{factor.name}[{'' if full else 'T.'}", "]"
        if len(set(omitted)) == len(values):
            warn(f"{factor.name!r} has no level in the sample but its base, so it adds no term.")
        slope = ONE if factor.value is None else factor.value
        return [Column(f"{before}{v}{after}", flags[i] * slope) for i, v in enumerate(values) if i not in omitted]


def _merge_into(pieces: list[dict[Factor, bool]], new: dict[Factor, bool]) -> None:
    """Add a piece. One that is another times a reduced category joins it, and that category gets all its levels."""
    for old in pieces:
        extra = [factor for factor in new if factor not in old]
        if len(extra) == 1 and old.items() <= new.items() and not new[extra[0]]:
            pieces.remove(old)
            return _merge_into(pieces, new | {extra[0]: True})
    pieces.append(new)


def _find_reference(factor: Factor, levels: list[Any], reference: Any) -> int:
    for i, level in enumerate(levels):
        if (
            level == reference
            or str(level) == str(reference)
            or (isinstance(level, float) and f"{level:.7g}" == str(reference))
        ):
            return i
    raise EconError(f"In {factor.name}, the level {reference!r} is not in the sample. It has {listing(levels)}.")
