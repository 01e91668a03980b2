"""What became of each `by=` group, and one warning for each kind of trouble, however many groups have it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TypeAlias

from polars_econ.covariance.base import Vcov
from polars_econ.errors import EconWarning, listing, warn
from polars_econ.estimators.estimate import Estimate, no_variance, too_little_variance

#: A group's estimate, or the reason that it has none.
Outcome: TypeAlias = Estimate | str


def warn_of_groups(outcomes: Sequence[Outcome], kind: Vcov, held_back: Iterable[Sequence[EconWarning]]) -> None:
    """The estimates have been `reviewed`. `held_back` has the warnings of each group that was fitted alone."""
    of_all = f"of {len(outcomes):,} groups"
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    estimates = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    if reasons:
        warn(f"{len(reasons):,} {of_all} could not be fitted; glance() says why. First: {reasons[0]}")

    if collinear := [estimate.collinear for estimate in estimates if estimate.collinear]:
        warn(f"Dropped as collinear in {len(collinear):,} groups: {listing(_union(collinear))}.")

    doubtful = [estimate for estimate in estimates if estimate.variance_note]
    if degenerate := [names for estimate in doubtful if (names := estimate.degenerate)]:
        warn(f"In {len(degenerate):,} {of_all}, the {no_variance(_union(degenerate), kind)}")
    elif understated := [estimate.understated for estimate in doubtful]:
        warn(f"In {len(understated):,} {of_all}, the {too_little_variance(_union(understated))}")

    untold = ([str(warning) for warning in of_group if not warning.is_in_result] for of_group in held_back)
    if warned := [messages for messages in untold if messages]:
        warn(f"{len(warned):,} {of_all} gave warnings. First: {' '.join(warned[0])}")


def _union(names: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(names)))
