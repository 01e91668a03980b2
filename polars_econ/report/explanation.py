"""The text of `explain`."""

from __future__ import annotations

from polars_econ.engines.log import QueryLog


def in_full(log: QueryLog) -> str:
    return "\n\n".join(f"-- query {i}\n{text}" for i, text in enumerate(log.texts, start=1))


def in_brief(log: QueryLog) -> str:
    """A line for each step, and one for the rest."""
    other_queries = log.total.queries - sum(cost.queries for cost in log.steps.values())
    other_seconds = log.total.seconds - sum(cost.seconds for cost in log.steps.values())
    rows = [
        ("step", "runs", "queries", "seconds"),
        *((name, f"{cost.runs:,}", f"{cost.queries:,}", f"{cost.seconds:.3f}") for name, cost in log.steps.items()),
        ("Other sums, and the algebra", "", f"{other_queries:,}", f"{other_seconds:.3f}"),
        ("Total", "", f"{log.total.queries:,}", f"{log.total.seconds:.3f}"),
    ]
    width = max(len(row[0]) for row in rows)
    return "\n".join(f"{name:<{width}}{runs:>8}{queries:>9}{seconds:>10}" for name, runs, queries, seconds in rows)
