"""What a kind of covariance declares and computes, and the covariance that results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import Groups
from polars_econ.covariance.scores import Scores
from polars_econ.expr.tree import Array
from polars_econ.formula.columns import Columns
from polars_econ.numerics.matrices import transpose
from polars_econ.sample.sample import Sample


class Vcov(ABC):
    """A kind of covariance, with the options that a user chose. Subclasses are frozen dataclasses.

    Code outside this folder never asks which class it has: it asks the questions below. Their default answers are
    those of a sandwich whose rows may depend on each other, so a new kind overrides few of them.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    #: Every subclass by its name, which is how a saved fit refers to it.
    classes: ClassVar[dict[str, type[Vcov]]] = {}

    def __init_subclass__(cls) -> None:
        Vcov.classes[cls.__name__] = cls

    # What it computes

    @abstractmethod
    def meat(self, scores: Scores) -> Array:
        """The covariance of the sums of `scores.columns`, with no factor and no clipping. GMM's weight inverts it."""

    @abstractmethod
    def covariance(self, scores: Scores) -> Covariance:
        """The coefficients' covariance, with its factor, degrees of freedom and description."""

    def covariances(self, models: Sequence[Scores]) -> list[Covariance]:
        """One for each of several models on the same sample. A kind may share its scans among them."""
        return [self.covariance(scores) for scores in models]

    def unadjusted(self) -> Vcov:
        """The same dependence among rows, without any small-sample factor or correction."""
        return self

    def beside_many_levels(self) -> Vcov:
        """The nearest kind that stays consistent when the absorbed levels grow with the sample."""
        return self

    # What it needs of the data

    def resolved(self, columns: Columns) -> Vcov:
        """With any options settled whose meaning depends on which columns the source has."""
        return self

    def required_columns(self, columns: Columns) -> tuple[str, ...]:
        """The columns that it reads. A row that lacks a value in one is dropped from the sample."""
        return ()

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        """The keys whose levels it takes as independent clusters, one for each way of clustering."""
        return ()

    @property
    def uses_periods(self) -> bool:
        return False

    @property
    def time_column(self) -> str | None:
        """The time column that it names itself, which serves a fit that names none."""
        return None

    # What it assumes

    @property
    def assumes_independence(self) -> bool:
        """Whether it takes the rows as independent."""
        return False

    @property
    def is_iid(self) -> bool:
        """Whether it is the model's own `Scores.classical`."""
        return False

    @property
    def is_outer_product(self) -> bool:
        """Whether it inverts the scores' outer product, which takes a likelihood and a score for every parameter."""
        return False

    @property
    def is_model_based(self) -> bool:
        """Whether it holds only if the model's variance or density is right: it is no sandwich."""
        return self.is_iid or self.is_outer_product

    @property
    def corrects_leverage(self) -> bool:
        """Whether it needs a hat matrix, which only least squares and 2SLS have."""
        return False

    @property
    def is_plain_sandwich(self) -> bool:
        """Whether it is `meat` between two breads, times a factor. Any model with scores can have it."""
        return not (self.is_model_based or self.corrects_leverage)

    @property
    def has_factor(self) -> bool:
        return self != self.unadjusted()

    @property
    def adjusts_each_way(self) -> bool:
        """Whether each term of a multi-way meat has its own factor."""
        return False

    @property
    def waives_rank(self) -> bool:
        """Whether an option says to ignore K, so that absorbed levels are not corrected for either."""
        return False

    # With by=

    @property
    def handles_groups(self) -> bool:
        """Whether it takes `Scores` with a `grouping`. If not, each group is fitted alone."""
        return False

    def compare_groups(self, sample: Sample, groups: Groups) -> None:  # noqa: B027
        """Warn of whatever shows only across groups, before they are fitted alone."""

    # How it is shown and saved

    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        """A word or two for a table. `rename` gives a column's name as the table shows it."""
        return type(self).__name__

    def why_no_variance(self) -> str:
        """For the warning that a term's error is zero."""
        return "Scores cancel when the terms pick out single sets of dependent rows"

    def saved(self) -> str | dict[str, Any]:
        """As JSON. The class's name and its fields' names are part of the saved format."""
        return {type(self).__name__: asdict(self)}

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any]) -> Self:
        return cls(**fields)


@dataclass(frozen=True)
class NamedVcov(Vcov):
    """A kind for independent rows. It has no options, so users and saved files give only its name."""

    name: str

    def __str__(self) -> str:
        return self.name

    def meat(self, scores: Scores) -> Array:
        return gram(scores.sample.table, scores.columns, scores.sample.repeats, scores.groups)

    @property
    def assumes_independence(self) -> bool:
        return True

    @property
    def handles_groups(self) -> bool:
        return True

    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        return self.name

    def saved(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Covariance:
    """`root`·`root`′ is the matrix. For groups fitted side by side, every array has a leading axis for them."""

    kind: Vcov
    root: Array
    #: For t and F. Infinite for z and χ².
    df: Array
    #: For the summary: what it is, and its factor.
    description: str = ""
    #: The most restrictions that can be tested jointly.
    max_rank: Any = np.inf
    #: Where degrees of freedom depend on what is tested: those of each contrast, given one a row.
    contrast_df: Callable[[Array], Array] | None = None
    #: Likewise: F and its denominator's degrees of freedom, given the contrasts and their Wald statistic.
    joint_test: Callable[[Array, float], tuple[float, float]] | None = None
    #: Likewise: those of each term.
    term_df: Array | None = None
    #: For groups: the description of the one at this place.
    describe_group: Callable[[int], str] | None = None
    #: Where rows may be dependent: a root of the covariance that independent rows would give.
    baseline: Array | None = None
    #: Under HC and CR1: the small-sample factor that `root` includes. It is not kept for one group, nor saved.
    factor: Any = 1.0

    @property
    def matrix(self) -> Array:
        return self.root @ transpose(self.root)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.square(self.root).sum(axis=-1))

    def described(self, describe: Callable[..., str], *values: Any) -> Covariance:
        """With the description `describe(*values)`. Groups have a value each, and are described only when asked."""
        group_shape = self.root.shape[:-2]
        if not group_shape:
            return replace(self, description=describe(*values))
        by_group = [np.broadcast_to(value, group_shape) for value in values]
        return replace(self, describe_group=lambda group: describe(*(value[group] for value in by_group)))

    def mapped(self, change: Callable[[Array], Array]) -> Covariance:
        """The covariance of a linear function of the coefficients, which `change` applies to a root."""
        baseline = None if self.baseline is None else change(self.baseline)
        return replace(self, root=change(self.root), baseline=baseline)

    def of_group(self, group: int, terms: Array) -> Covariance:
        """One group's covariance, for some of its terms."""
        return Covariance(
            kind=self.kind,
            root=self.root[group][terms],
            df=self.df[group] if np.ndim(self.df) else self.df,
            description=self.describe_group(group) if self.describe_group else self.description,
            max_rank=self.max_rank[group] if np.ndim(self.max_rank) else self.max_rank,
            baseline=None if self.baseline is None else self.baseline[group][terms],
        )


def shown(value: Any) -> str:
    """A count or a factor in a description."""
    return f"{float(value):,.0f}" if value == int(value) else f"{float(value):.5g}"
