"""Sizes past which a model is refused at once."""

from polars_econ.errors import EconError

MAX_TERMS = 2000
MAX_LEVELS = 2000
MAX_EFFECTS = 100
#: In each level of one effect.
MAX_SLOPES = 8
#: That one formula expands to.
MAX_MODELS = 500
MAX_LAG = 100_000
#: Of a polynomial, and of a spline's pieces.
MAX_DEGREE = 15
#: Columns of one `bs` or `ns`.
MAX_SPLINES = 50
MAX_BREAKS = 200
#: Brackets within brackets.
MAX_NESTING = 50
#: Operations in a chain such as a + b + c, which nests without brackets.
MAX_CHAIN = 200
#: Pairs of terms that one side may multiply, most of which would be repeats.
MAX_PRODUCTS = 1_000_000


def check_term_count(count: int) -> None:
    if count > MAX_TERMS:
        raise EconError(f"The model has more than {MAX_TERMS:,} terms, which is the limit. Use fewer.")


def too_deep() -> EconError:
    return EconError(
        f"The expression nests too deeply: the limit is {MAX_NESTING} brackets, or {MAX_CHAIN} operations in a "
        "chain. Compute part of it as a column first."
    )
