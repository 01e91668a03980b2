"""Sizes past which a model is refused at once."""

from polars_econ.errors import EconError

MAX_TERMS = 2000
MAX_LEVELS = 2000
MAX_EFFECTS = 100
MAX_NESTING = 50
MAX_LAG = 100_000


def check_term_count(count: int) -> None:
    if count > MAX_TERMS:
        raise EconError(f"The model has more than {MAX_TERMS:,} terms, which is the limit. Use fewer.")
