"""Sizes past which a model is refused at once."""

MAX_TERMS = 2000
MAX_LEVELS = 2000
MAX_NESTING = 50
MAX_LAG = 100_000
