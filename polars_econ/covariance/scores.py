"""What a model gives a covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from polars_econ.absorb.space import Space
from polars_econ.aggregate.totals import WHOLE, Groups
from polars_econ.covariance.sparse_meat import SparseMeat
from polars_econ.expr.tree import Array, Expr, sum_of
from polars_econ.sample.sample import Sample

#: For each way of clustering: its keys, and its number of clusters or a lower bound on that.
Ways: TypeAlias = Sequence[tuple[tuple[Expr, ...], Array | int]]


@dataclass(frozen=True, eq=False)
class Scores:
    """The estimate's error is about `bread` · Σ `columns`, summed over the sample's observations."""

    sample: Sample
    #: One observation's scores, in any basis. They include an analytic weight, and not a frequency.
    columns: Sequence[Expr]
    bread: Array
    #: R such that R·R′ is the iid covariance, if the model has one.
    classical: Array | None = None
    #: The matrix that turns `columns` into one score for each term; the identity if None.
    to_terms: Array | None = None
    #: The K of small-sample factors.
    rank: Any = 1
    is_likelihood: bool = False
    least_squares: LeastSquares | None = None
    #: For groups fitted side by side. `rank` and every array then have a leading axis for them.
    grouping: Grouping | None = None

    @property
    def groups(self) -> Groups:
        return self.grouping.groups if self.grouping else WHOLE

    @property
    def nobs(self) -> Array:
        return np.asarray(self.grouping.sizes if self.grouping else self.sample.nobs, dtype=float)

    @property
    def residual_df(self) -> Array:
        return self.nobs - self.rank

    @property
    def uses_t(self) -> bool:
        """Whether tests use t and F, and not z and χ²."""
        return self.least_squares is not None and self.least_squares.uses_t

    def degrees(self, of_t: Any) -> Array:
        """The degrees of freedom for tests: these where the model uses t, and otherwise infinite."""
        return np.asarray(of_t if self.uses_t else np.inf, dtype=float)

    def summed(self, keys: tuple[Expr, ...]) -> Sequence[Expr]:
        """The scores' sums, as columns of the grouping on these keys."""
        level_sums = self.least_squares.level_sums if self.least_squares else None
        if level_sums and (sums := level_sums(keys)):
            return sums
        return [sum_of(self.sample.repeats * column) for column in self.columns]

    def cluster_rank(self, ways: Ways) -> Any:
        """K for errors that are clustered in these ways."""
        if self.least_squares and self.least_squares.cluster_rank:
            return self.least_squares.cluster_rank(ways)
        return self.rank

    @property
    def sparse_meat(self) -> SparseMeat | None:
        return self.least_squares.sparse_meat if self.least_squares else None

    @property
    def wide_meat(self) -> SparseMeat | None:
        """The sparse meat, where the dense scores are too wide for any sum."""
        return self.sparse_meat if self.sparse_meat and self.sparse_meat.is_wide else None

    @property
    def regression(self) -> Regression | None:
        return self.least_squares.regression if self.least_squares else None

    def with_regression(self, regression: Regression | None) -> Scores:
        """Least squares' scores with another hat matrix, or with none."""
        assert self.least_squares
        return replace(self, least_squares=replace(self.least_squares, regression=regression))

    def large_sample(self) -> Scores:
        """Least squares' scores as GMM takes them: with z for t, and no hat matrix."""
        assert self.least_squares
        return replace(self, least_squares=replace(self.least_squares, regression=None, uses_t=False))


class Grouping(NamedTuple):
    groups: Groups
    #: Each group's number of observations.
    sizes: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquares:
    """What a linear fit knows beyond its scores: small-sample theory, and cheaper ways to the same sums."""

    uses_t: bool = True
    #: K for clustered errors, in which effects that are nested in the clusters count less.
    cluster_rank: Callable[[Ways], Any] | None = None
    #: The hat matrix, for HC2, HC3, CR2 and CR3.
    regression: Regression | None = None
    #: In place of a `regression`: each row's leverage from the terms and from the effects, for a unit of weight.
    leverage: Callable[[], tuple[Expr, Expr]] | None = None
    #: A cheaper way to the scores' sums by some keys. It gives None for keys that have none.
    level_sums: Callable[[tuple[Expr, ...]], Sequence[Expr] | None] | None = None
    #: A cheaper way to some meats, for a category beside effects.
    sparse_meat: SparseMeat | None = None


class Regression(NamedTuple):
    """What corrections for leverage need. Vectors are coordinates in `space`."""

    space: Space
    residual: Array
    regressors: Array
    #: The matrix that gives the coefficients from the outcome.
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
        if rank >= spanning.shape[1]:
            return np.linalg.qr(spanning)[0]
        return np.linalg.svd(spanning)[0][:, :rank]


class Deferred(Sequence[Expr]):
    """Columns that are built when they are first read. A cheaper way to their sums never reads them."""

    def __init__(self, build: Callable[[], list[Expr]]) -> None:
        self._columns = cache(build)

    def __len__(self) -> int:
        return len(self._columns())

    def __getitem__(self, index: Any) -> Any:
        return self._columns()[index]
