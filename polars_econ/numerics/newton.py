"""The one loop behind every iterative fit: take a step, shorten it until it gains, and stop for a stated reason.

A method is a subclass of `Iterate`, which says what a step is and how to judge one. The loop knows nothing of
parameters, so they may be an array, or tables of effects that stay in the engine.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

IterateT = TypeVar("IterateT", bound="Iterate")


class Status(Enum):
    """Why the iteration ended."""

    CONVERGED = auto()
    #: The objective rises for ever in some direction.
    UNBOUNDED = auto()
    #: There is no step to take, or none that gains.
    STALLED = auto()
    #: The trials ran out.
    EXHAUSTED = auto()


class Refusal(NamedTuple):
    """A trial step that did not gain, and the length to try next. None means that no shorter one would gain either."""

    shorter: float | None


class Iterate(ABC):
    """A point that has been evaluated, with what is needed to step on from it."""

    @abstractmethod
    def verdict(self) -> Status | None:
        """Why the iteration ends here, or None to go on."""

    def first_length(self) -> float:
        """The length to try first, in the method's own measure: by default, as a share of Newton's step."""
        return 1.0

    @abstractmethod
    def try_step(self: IterateT, length: float, refusals: int) -> IterateT | Refusal:
        """Evaluate the end of a step of this length. `refusals` counts the longer ones tried from here."""


@dataclass(frozen=True)
class Ending(Generic[IterateT]):
    last: IterateT
    status: Status
    #: The steps that were accepted.
    steps: int

    @property
    def has_converged(self) -> bool:
        return self.status is Status.CONVERGED


def iterate(start: IterateT, *, max_trials: int) -> Ending[IterateT]:
    """Step from `start` until a verdict, or until `max_trials` steps have been tried, accepted or not."""
    here = start
    steps = trials = 0
    while (status := here.verdict()) is None:
        attempt: IterateT | Refusal = Refusal(here.first_length())
        refusals = 0
        while isinstance(attempt, Refusal):
            if attempt.shorter is None:
                return Ending(here, Status.STALLED, steps)
            if trials >= max_trials:
                return Ending(here, Status.EXHAUSTED, steps)
            attempt = here.try_step(attempt.shorter, refusals)
            refusals += 1
            trials += 1
        here = attempt
        steps += 1
    return Ending(here, status, steps)
