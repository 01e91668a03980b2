"""Cluster-robust covariance, one-way and multi-way."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

import numpy as np

from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.meats import Meats, cluster_meats, require_clusters
from polars_econ.covariance.sandwich import ratio, sandwich, scaled
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError, choice
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.columns import Columns, Key, as_list

Correction: TypeAlias = Literal["CR1", "CR2", "CR3"]
Adjustment: TypeAlias = Literal["stata", "each", "groups", "none"]

_MAX_WAYS = 6


@dataclass(frozen=True, init=False)
class Cluster(Vcov):
    """Cluster-robust errors: V = c · B (Σ_g s_g s_g′) B′, where s_g sums the scores of cluster g.

    Parameters
    ----------
    columns
        One column, or several for multi-way clustering by inclusion–exclusion. ``"a^b"`` clusters on the pair.
    kind
        ``"CR1"``; ``"CR2"``, Bell and McCaffrey's, with Satterthwaite degrees of freedom; ``"CR3"``, the jackknife.
    adjust
        CR1's factor c. ``"stata"``: G/(G−1)·(N−1)/(N−K) with the smallest G. ``"each"``: the same with each term's
        own G. ``"groups"``: G/(G−1) alone. ``"none"``: 1.

    Raises
    ------
    EconError
        For an unknown option, more than six columns, or CR2 or CR3 with several columns or with `adjust`.

    Notes
    -----
    Least squares tests with G − 1 degrees of freedom, for the smallest G. The sources are Liang and Zeger (1986) for
    one way, Cameron, Gelbach and Miller (2011) for several, and Bell and McCaffrey (2002) for CR2 and CR3.

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital", vcov=pe.Cluster("firm", "year"))
    >>> round(fit.se["value"], 4)
    0.0164
    """

    columns: tuple[str, ...]
    kind: Correction
    adjust: Adjustment

    def __init__(self, *columns: str | Sequence[str], kind: Correction = "CR1", adjust: Adjustment = "stata") -> None:
        names = [name for column in columns for name in as_list(column)]
        if not names or not all(isinstance(name, str) for name in names):
            raise EconError(f"Clusters are given by column name, as in cluster='firm'; got {list(columns)}.")
        object.__setattr__(self, "columns", tuple(dict.fromkeys(names)))
        object.__setattr__(self, "kind", choice("kind", kind, get_args(Correction)))
        object.__setattr__(self, "adjust", choice("adjust", adjust, get_args(Adjustment)))
        if len(self.columns) > _MAX_WAYS:
            raise EconError(
                f"At most {_MAX_WAYS} cluster columns can be combined. For their combinations, write 'a^b'."
            )
        if self.corrects_leverage and (len(self.columns) > 1 or self.adjust != "stata"):
            raise EconError(f"{self.kind} takes one cluster column and has its own correction. Use kind='CR1'.")

    def resolved(self, columns: Columns) -> Vcov:
        """`"a + b"` is two ways of clustering, unless a column has that name."""
        names = [name for text in self.columns for name in columns.summands(text)]
        return Cluster(names, kind=self.kind, adjust=self.adjust)

    def required_columns(self, columns: Columns) -> tuple[str, ...]:
        return tuple(name for text in self.columns for name in columns.key(text).columns)

    @property
    def adjusts_each_way(self) -> bool:
        return self.adjust == "each"

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        return self.columns

    @property
    def corrects_leverage(self) -> bool:
        return self.kind != "CR1"

    @property
    def waives_rank(self) -> bool:
        return self.adjust in ("groups", "none")

    @property
    def handles_groups(self) -> bool:
        return not self.corrects_leverage

    def unadjusted(self) -> Vcov:
        return Cluster(self.columns, adjust="none")

    def meat(self, scores: Scores) -> Array:
        terms = _inclusion_exclusion([scores], self._ways(scores))
        return _signed_sum(terms, model=0, adjusts_each=False)

    def covariance(self, scores: Scores) -> Covariance:
        return self.covariances([scores])[0]

    def covariances(self, models: Sequence[Scores]) -> list[Covariance]:
        ways = self._ways(models[0])
        if self.corrects_leverage:
            from polars_econ.covariance.small_cluster import bias_reduced  # deferred: it loads SciPy

            return [bias_reduced(self, self.kind, ways[0], scores) for scores in models]

        terms = _inclusion_exclusion(models, ways)
        counts = [term.meats.units for term in terms[: len(ways)]]
        meats = [_signed_sum(terms, model, adjusts_each=self.adjust == "each") for model in range(len(models))]
        return [self._from_meat(scores, meat, ways, counts) for scores, meat in zip(models, meats, strict=True)]

    def _ways(self, scores: Scores) -> list[Key]:
        return [scores.sample.columns.key(text) for text in self.columns]

    def _from_meat(self, scores: Scores, meat: Array, ways: Sequence[Key], counts: Sequence[Array]) -> Covariance:
        """CR1. `counts` are the numbers of clusters in each way."""
        fewest = np.min(counts, axis=0)
        rank = scores.rank
        factor = np.ones(())
        if not self.waives_rank:
            rank = scores.cluster_rank([(way.exprs, count) for way, count in zip(ways, counts, strict=True)])
            factor = ratio(scores.nobs - 1, scores.nobs - rank)
        if self.adjust in ("stata", "groups"):
            factor = factor * ratio(fewest, fewest - 1)

        root = sandwich(scores.bread, meat, indefinite_from="multi-way clustering" if len(ways) > 1 else None)
        errors = Covariance(
            self, scaled(root, factor), df=scores.degrees(fewest - 1), max_rank=fewest - 1, factor=factor
        )
        return errors.described(partial(self._description, ways), factor, rank, *counts)

    def _description(self, ways: Sequence[Key], factor: float, rank: int, *counts: int) -> str:
        names = " and ".join(f"{way.name} ({shown(count)})" for way, count in zip(ways, counts, strict=True))
        detail = {
            "stata": f"G/(G−1)·(N−1)/(N−K) = {shown(factor)} with K = {shown(rank)}",
            "each": f"each term's G/(G−1), times (N−1)/(N−K) = {shown(factor)} with K = {shown(rank)}",
            "groups": f"G/(G−1) = {shown(factor)}",
            "none": "no factor",
        }[self.adjust]
        return f"clustered (CR1) by {names}, {detail}"

    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        names = ", ".join(map(rename, self.columns))
        return f"by {names} ({self.kind})" if self.corrects_leverage else f"by {names}"

    def why_no_variance(self) -> str:
        cause = "Scores cancel within each cluster when the terms pick out single clusters"
        return f"{cause}, and a negative variance is clipped to zero" if len(self.columns) > 1 else cause

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any]) -> Self:
        return cls(fields["columns"], kind=fields["kind"], adjust=fields["adjust"])


class _Term(NamedTuple):
    """One term of the multi-way sum: the meats when clustering on the intersection of some of the ways."""

    sign: int
    meats: Meats


def _inclusion_exclusion(models: Sequence[Scores], ways: Sequence[Key]) -> list[_Term]:
    """A term for each non-empty subset of the ways, single ways first (Cameron, Gelbach and Miller 2011)."""
    by_keys: dict[frozenset[Expr], Meats] = {}  # with "a" and "a^b", several subsets have the same intersection
    terms = []
    for size in range(1, len(ways) + 1):
        for subset in combinations(ways, size):
            keys = tuple(dict.fromkeys(key for way in subset for key in way.exprs))
            if frozenset(keys) not in by_keys:
                by_keys[frozenset(keys)] = cluster_meats(models, keys)
            meats = by_keys[frozenset(keys)]
            require_clusters(subset[0].name, meats.units)
            terms.append(_Term(sign=1 if size % 2 else -1, meats=meats))
    return terms


def _signed_sum(terms: Sequence[_Term], model: int, *, adjusts_each: bool) -> Array:
    """The meat of the model at this place. With `adjusts_each`, every term has its own G/(G−1)."""
    meat = np.zeros(terms[0].meats.by_model[model].shape)
    for sign, (by_model, clusters) in terms:
        factor = clusters / np.maximum(clusters - 1, 1) if adjusts_each else 1.0
        meat += np.asarray(sign * factor)[..., None, None] * by_model[model]
    return meat
