"""What became of each of several models, and each warning once, however many models gave it."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from polars_econ.errors import DataError, EconError, EconWarning, listing, warn

_MOST_WARNINGS = 10
_MOST_NAMED = 3


class Troubles:
    """The reasons of the models that failed, and the warnings of the others, by the models' names."""

    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}
        self._warnings: defaultdict[str, list[str]] = defaultdict(list)

    @contextmanager
    def of(self, *names: str) -> Iterator[None]:
        """Work for these models. An error ends the block and becomes their reason, unless the source itself failed."""
        with warnings.catch_warnings(record=True, action="always", category=EconWarning) as caught:
            try:
                yield
            except DataError:
                raise
            except EconError as error:
                self.reasons |= dict.fromkeys(names, str(error))
        for name in names:
            self._warnings[name] += [str(each.message) for each in caught if each.category is EconWarning]

    def adopt(self, other: Troubles, name: str) -> None:
        """Take over the warnings that a model gave in work that was recorded elsewhere."""
        self._warnings[name] += other._warnings[name]

    def report(self, models: Mapping[str, object]) -> None:
        """Warn, or raise if no model is left."""
        failed = [name for name in models if name in self.reasons]
        if failed:
            first = f"{failed[0]!r}: {self.reasons[failed[0]]}"
            if len(failed) == len(models):
                raise EconError(f"None of the {len(models)} models could be fitted. The first is {first}")
            warn(f"{len(failed)} of {len(models)} models could not be fitted; glance() says why. The first is {first}")

        fitted = [name for name in models if name not in self.reasons]
        gave: defaultdict[str, list[str]] = defaultdict(list)
        for name in fitted:
            for message in dict.fromkeys(self._warnings[name]):
                gave[message].append(name)
        for message, names in list(gave.items())[:_MOST_WARNINGS]:
            warn(message if names == fitted else f"In {listing(names, _MOST_NAMED)}: {message}")
        if untold := dict.fromkeys(name for names in list(gave.values())[_MOST_WARNINGS:] for name in names):
            warn(f"There are further warnings for {listing(untold, _MOST_NAMED)}. Fit a model alone to see its own.")
