"""What a model gives a covariance, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from polars_econ.absorb.space import Space
from polars_econ.aggregate.totals import WHOLE, Groups
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.sparse_meat import SparseMeat
from polars_econ.errors import warn
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.numerics.matrices import diagonal, scaled_eigen, square_root, transpose
from polars_econ.sample.selection import Sample


class Regression(NamedTuple):
    """What corrections for leverage need beyond scores. Vectors are coordinates in `space`."""

    space: Space
    residual: Array
    #: The regressors, and the matrix that gives the coefficients from the outcome.
    regressors: Array
    influence: Array
    is_instrumented: bool
    #: With instruments: how many directions they span, which are the first ones.
    instruments: int = 0

    def directions(self) -> Array:
        """An orthonormal basis for the fitted values: of the second stage with instruments, and within restrictions."""
        lengths = np.linalg.norm(self.influence, axis=1)
        spanning = (self.influence[lengths > 0] / lengths[lengths > 0, None]).T
        # Unless restrictions have made the rows dependent, they stay however ill-conditioned the terms are.
        rank = round(float(np.trace(self.influence @ self.regressors)))
        return np.linalg.qr(spanning)[0] if rank >= spanning.shape[1] else np.linalg.svd(spanning)[0][:, :rank]


class Deferred(Sequence[Expr]):
    """Columns that are built when they are first read. A shortcut to their sums never reads them."""

    def __init__(self, build: Callable[[], list[Expr]]) -> None:
        self._columns = cache(build)

    def __len__(self) -> int:
        return len(self._columns())

    def __getitem__(self, index: Any) -> Any:
        return self._columns()[index]


@dataclass(frozen=True, eq=False)
class Scores:
    """The estimate's error is about `bread` · Σ `columns`, summed over the sample's observations.

    `columns` are one observation's scores, in any basis: they include an analytic weight and not a frequency.
    With `groups`, every array has a leading axis for them.
    """

    sample: Sample
    columns: Sequence[Expr]
    bread: Array
    #: R such that R·R′ is the iid covariance, if the model has one.
    classical: Array | None = None
    #: The K of small-sample factors. With `is_least_squares`, tests use t and F.
    rank: Any = 1
    is_least_squares: bool = False
    is_likelihood: bool = False
    #: The matrix that turns `columns` into one score for each term; the identity if None.
    to_terms: Array | None = None
    #: K for clustered errors, given each cluster column's keys and count: nested effects count less.
    cluster_rank: Callable[[Sequence[tuple[tuple[Expr, ...], Array]]], Any] | None = None
    #: A cheaper way to the sums by some keys, or None where there is none.
    shortcut: Callable[[tuple[Expr, ...]], Sequence[Expr] | None] | None = None
    #: A cheaper way to some meats, for a wide category beside effects.
    sparse_meat: SparseMeat | None = None
    regression: Regression | None = None
    #: In place of a `regression`: each row's leverage from the terms and from the effects, for a unit of weight.
    leverage: Callable[[], tuple[Expr, Expr]] | None = None
    groups: Groups = WHOLE
    group_sizes: Array | None = None

    @property
    def nobs(self) -> Array:
        return np.asarray(self.sample.nobs if self.group_sizes is None else self.group_sizes, dtype=float)

    def degrees(self, exact: Any) -> Array:
        return np.asarray(exact if self.is_least_squares else np.inf, dtype=float)

    def summed(self, keys: tuple[Expr, ...]) -> Sequence[Expr]:
        """The scores' sums, as columns of the grouping on these keys."""
        found = self.shortcut(keys) if self.shortcut else None
        return found or [sum_of(self.sample.repeats * column) for column in self.columns]


@dataclass(frozen=True, eq=False)
class Covariance:
    """`root`·`root`′ is the matrix. `df` is for t and F, and infinite for z and χ²."""

    kind: Vcov
    root: Array
    df: Array
    #: For the summary: what it is and its factor.
    description: str
    #: The most restrictions that can be tested jointly.
    max_rank: Any = np.inf
    #: Degrees of freedom that depend on the contrasts tested, one a row: one value a row, or one for all jointly.
    contrast_df: Callable[[Array], Array] | None = None
    joint_test: Callable[[Array, float], tuple[float, float]] | None = None
    #: Each term's own degrees of freedom, where they differ.
    term_df: Array | None = None
    #: For groups fitted side by side: the description of the one at this place.
    describe: Callable[[int], str] | None = None
    #: For scores summed by cluster or period: a root of the covariance of independent rows.
    baseline: Array | None = None

    @property
    def matrix(self) -> Array:
        return self.root @ transpose(self.root)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.square(self.root).sum(axis=-1))


def scaled(root: Array, factor: Any) -> Array:
    return root * np.sqrt(factor)[..., None, None]


def sandwich(bread: Array, meat: Array, cause: str = "") -> Array:
    """A root of bread · meat · bread′. A meat that may be indefinite names its `cause`, and is clipped if it is."""
    root = bread @ square_root(meat)
    if not cause or not root.size:
        return root
    doubtful = _is_indefinite(meat)
    if not doubtful.any():
        return root
    matrix = bread @ meat @ transpose(bread)
    negative = doubtful & _is_indefinite(matrix)
    if negative.any():
        warn(
            f"The covariance from {cause} is not positive semi-definite, so its negative eigenvalues were set to zero. "
            "Treat these errors with caution."
        )
        for place in np.ndindex(negative.shape):
            if negative[place]:
                matrix[place] = _clipped(matrix[place])
    return square_root(np.where(doubtful[..., None, None], matrix, root @ transpose(root)))


def _clipped(matrix: Array) -> Array:
    """Terms in large units have tiny variances. Only QR iteration, from the largest down, keeps their digits."""
    from scipy.linalg import eigh

    order = np.argsort(-np.abs(np.diag(matrix)))
    values, vectors = eigh(matrix[np.ix_(order, order)], driver="ev")
    vectors = vectors[np.argsort(order)]
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _is_indefinite(matrix: Array) -> Array:
    return (scaled_eigen(matrix)[0].min(axis=-1) < -1e-10) | (diagonal(matrix) < 0).any(axis=-1)


def ratio(numerator: Any, denominator: Any) -> Array:
    """NaN where the denominator is not positive: one of several groups may have nothing to estimate from."""
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.nan)


def shown(value: Any) -> str:
    """A count or a factor in a description."""
    return f"{float(value):,.0f}" if value == int(value) else f"{float(value):.5g}"
