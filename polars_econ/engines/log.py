"""What an operation ran, for `explain`: the text of its queries, and the time that each step took."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

_LOGGED_QUERIES = 40


class Cost(NamedTuple):
    runs: int = 0
    queries: int = 0
    seconds: float = 0.0

    def plus(self, other: Cost) -> Cost:
        return Cost(self.runs + other.runs, self.queries + other.queries, self.seconds + other.seconds)


@dataclass(frozen=True)
class QueryLog:
    texts: tuple[str, ...] = ()
    #: By purpose, in the order in which they first ran.
    steps: Mapping[str, Cost] = field(default_factory=dict)
    #: With the work that belongs to no step.
    total: Cost = Cost()  # noqa: RUF009

    def __bool__(self) -> bool:
        return bool(self.texts)

    def followed_by(self, later: QueryLog) -> QueryLog:
        steps = dict(self.steps)
        for purpose, cost in later.steps.items():
            steps[purpose] = steps.get(purpose, Cost()).plus(cost)
        return QueryLog(self.texts + later.texts, steps, self.total.plus(later.total))


class Recorder:
    def __init__(self) -> None:
        self.query_count = 0
        self._texts: list[str] = []
        self._steps: dict[str, Cost] = {}
        self._is_in_step = False
        self._start = time.perf_counter()

    def record(self, text: Callable[[], str]) -> None:
        self.query_count += 1
        if len(self._texts) < _LOGGED_QUERIES:
            self._texts.append(text())

    @contextmanager
    def step(self, purpose: str) -> Iterator[None]:
        """A step within another is part of that one. One that needs no query is not worth listing."""
        if self._is_in_step:
            yield
            return
        start = time.perf_counter()
        queries_before = self.query_count
        self._is_in_step = True
        try:
            yield
        finally:
            self._is_in_step = False
            if queries := self.query_count - queries_before:
                cost = Cost(runs=1, queries=queries, seconds=time.perf_counter() - start)
                self._steps[purpose] = self._steps.get(purpose, Cost()).plus(cost)

    def log(self) -> QueryLog:
        unlogged = self.query_count - len(self._texts)
        remark = [f"-- and {unlogged:,} more"] if unlogged else []
        total = Cost(runs=1, queries=self.query_count, seconds=time.perf_counter() - self._start)
        return QueryLog((*self._texts, *remark), dict(self._steps), total)
