"""The expression tree that every engine renders.

Nodes are interned: equal expressions are the same object, so `is`, sets and dicts find shared subexpressions.
`==` is therefore identity; use `.eq()` to build a comparison.

Saved fits hold expressions, so the name of an operator never changes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Operand: TypeAlias = "Expr | float"

AGGREGATES = frozenset({"sum", "min", "max", "count", "distinct"})
#: How an operator is computed when all its arguments are numbers.
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.float_power,
    "neg": np.negative,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "least": np.minimum,
    "greatest": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "not": np.logical_not,
    "is_finite": np.isfinite,
    "is_nan": np.isnan,
    "float": np.float64,
}
#: The same for operators that are defined as expressions in the others.
_DEFINITIONS: dict[str, Callable[[Expr], Expr]] = {}


class Expr:
    """One node. `value` holds what is not an expression: a column's name, a literal, a look-up's table."""

    __slots__ = ("__weakref__", "args", "op", "value")
    __array_priority__ = 1000  # so that a NumPy scalar on the left defers to our operators

    def __init__(self, op: str, args: tuple[Expr, ...], value: Any) -> None:
        self.op = op
        self.args = args
        self.value = value

    def __repr__(self) -> str:
        if self.op in ("col", "lit", "param"):
            return str(self.value)
        return f"{self.op}({', '.join(map(repr, self.args))})"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value")

    def __add__(self, other: Operand) -> Expr:
        return call("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return call("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return call("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return call("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return call("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return call("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return call("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return call("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return call("pow", self, other)

    def __neg__(self) -> Expr:
        return call("neg", self)

    def __abs__(self) -> Expr:
        return call("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return call("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return call("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return call("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return call("le", other, self)

    def __and__(self, other: Expr) -> Expr:
        return call("and", self, other)

    def __or__(self, other: Expr) -> Expr:
        return call("or", self, other)

    def __invert__(self) -> Expr:
        return call("not", self)

    def eq(self, other: Any) -> Expr:
        return call("eq", self, other)


_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def node(op: str, *args: Expr, value: Any = None) -> Expr:
    """The one node with this operator, arguments and value; no simplification."""
    # repr tells 1 from 1.0 and True, and makes NaN equal to itself.
    key = (op, args, repr(value) if op in ("lit", "dummy") else value)
    expr = _interned.get(key)
    if expr is None:
        expr = _interned[key] = Expr(op, args, value)
    return expr


def lit(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    return node("lit", value=value.item() if isinstance(value, np.generic) else value)


def col(name: str) -> Expr:
    """A column as stored. Wrap it in `as_float` before arithmetic."""
    return node("col", value=name)


def param(name: str) -> Expr:
    """A parameter, to be replaced by `substitute` before evaluation."""
    return node("param", value=name)


ZERO = lit(0.0)
ONE = lit(1.0)
NULL = lit(None)
TRUE = lit(True)
FALSE = lit(False)


def is_constant(expr: Expr) -> bool:
    return expr.op == "lit"


def _equals(expr: Expr, number: float) -> bool:
    return expr.op == "lit" and expr.value == number


def fold_constants_by(definitions: Mapping[str, Callable[[Expr], Expr]]) -> None:
    """Have `call` compute these functions of one argument at once, where that argument is a number."""
    _DEFINITIONS.update(definitions)


def call(op: str, *operands: Any) -> Expr:
    """Apply an operator, folding constants and dropping neutral operands."""
    args = [operand if type(operand) is Expr else lit(operand) for operand in operands]
    if args[0].op == "lit" and all(arg.op == "lit" and isinstance(arg.value, int | float) for arg in args):
        if op in _ON_NUMBERS:
            with np.errstate(all="ignore"):
                return lit(_ON_NUMBERS[op](*(arg.value for arg in args)))
        if op in _DEFINITIONS:
            return _DEFINITIONS[op](*args)
    simpler = _simplify(op, *args)
    return node(op, *args) if simpler is None else simpler


def _simplify(op: str, a: Expr, b: Expr = NULL, c: Expr = NULL, *more: Expr) -> Expr | None:
    """A simpler expression for `op(a, b, c)`, if there is one."""
    match op:
        case "add" if _equals(a, 0):
            return b
        case "add" | "sub" if _equals(b, 0):
            return a
        case "sub" if _equals(a, 0):
            return -b
        case "mul":
            return _simplify_product(a, b)
        case "div" | "pow" if _equals(b, 1):
            return a
        case "pow" if _equals(b, 2):
            return a * a
        case "neg" | "not" if a.op == op:
            return a.args[0]
        case "abs" if a.op in ("neg", "abs"):
            return abs(a.args[0])
        case "and" | "or" if a in (TRUE, FALSE) or b in (TRUE, FALSE):
            known, other = (a, b) if a in (TRUE, FALSE) else (b, a)
            neutral = TRUE if op == "and" else FALSE
            return other if known is neutral else known
        case "where" if b is c:
            return b
        case "where" if is_constant(a):
            return b if a.value else c
        case "is_null" if is_constant(a):
            return lit(a.value is None)
        case "coalesce" if is_constant(a):
            return b if a.value is None else a
    return None


def _simplify_product(a: Expr, b: Expr) -> Expr | None:
    if a.op not in ("lit", "dummy") and b.op not in ("lit", "dummy"):
        return None
    if _equals(a, 0) or _equals(b, 0):
        return ZERO
    if _equals(a, 1):
        return b
    if _equals(b, 1):
        return a
    # A multiple of a dummy stays a dummy, so that its family is still summed by group.
    if a.op == b.op == "dummy":
        return dummy(a.args[1:] + b.args[1:], a.value + b.value, a.args[0] * b.args[0])
    if "dummy" in (a.op, b.op):
        flag, factor = (a, b) if a.op == "dummy" else (b, a)
        return dummy(flag.args[1:], flag.value, flag.args[0] * factor)
    return None


def dummy(keys: Sequence[Expr], level: Sequence[Any], value: Expr = ONE) -> Expr:
    """`value` where the keys equal `level`, and 0 elsewhere."""
    return node("dummy", value, *keys, value=tuple(level))


def where(condition: Expr, then: Operand, otherwise: Operand = NULL) -> Expr:
    """A null condition counts as false."""
    return call("where", condition, then, otherwise)


def bin_of(x: Expr, edges: Iterable[float]) -> Expr:
    """How many of the strictly rising edges lie below x, which is finite: the number of its right-closed bin."""
    return node("bin", x, value=tuple(map(float, edges)))


def as_float(x: Expr) -> Expr:
    return call("float", x)


def log(x: Operand) -> Expr:
    return call("log", x)


def exp(x: Operand) -> Expr:
    return call("exp", x)


def sqrt(x: Operand) -> Expr:
    return call("sqrt", x)


def is_null(x: Expr) -> Expr:
    return call("is_null", x)


def coalesce(x: Expr, otherwise: Operand) -> Expr:
    return call("coalesce", x, otherwise)


def is_finite(x: Expr) -> Expr:
    """False for null, NaN and ±inf."""
    return coalesce(call("is_finite", x), FALSE)


def finite_or_null(x: Expr) -> Expr:
    return where(is_finite(x), x)


def count() -> Expr:
    """Rows in the group, as a float."""
    return node("count")


def sum_of(x: Operand) -> Expr:
    """The group's sum of a float expression. Nulls are skipped; NaN spreads."""
    x = lit(x)
    return x * count() if is_constant(x) else node("sum", x)


def count_if(condition: Expr) -> Expr:
    return sum_of(where(condition, 1.0, 0.0))


def min_of(x: Expr) -> Expr:
    return x if is_constant(x) else node("min", x)


def max_of(x: Expr) -> Expr:
    return x if is_constant(x) else node("max", x)


def _balanced(op: str, items: Sequence[Expr], empty: Expr) -> Expr:
    # A balanced tree keeps a thousand terms within every engine's nesting limit.
    if len(items) <= 1:
        return items[0] if items else empty
    half = math.ceil(len(items) / 2)
    return call(op, _balanced(op, items[:half], empty), _balanced(op, items[half:], empty))


def total(terms: Iterable[Expr]) -> Expr:
    """The sum across expressions, on each row. `sum_of` sums down the rows."""
    return _balanced("add", [term for term in terms if not _equals(term, 0)], ZERO)


def product(factors: Iterable[Expr]) -> Expr:
    return _balanced("mul", list(factors), ONE)


def all_of(conditions: Iterable[Expr]) -> Expr:
    return _balanced("and", list(conditions), TRUE)


def any_of(conditions: Iterable[Expr]) -> Expr:
    return _balanced("or", list(conditions), FALSE)


def dot(columns: Iterable[Expr], coefficients: Iterable[Operand]) -> Expr:
    pairs = zip(columns, coefficients, strict=True)
    return total([column * factor for column, factor in pairs if isinstance(factor, Expr) or factor != 0])


def walk(roots: Iterable[Expr], children: Callable[[Expr], Sequence[Expr]] = lambda e: e.args) -> Iterator[Expr]:
    """Every node once, arguments before their users."""
    return iter(expand(roots, children))


def expand(roots: Iterable[Expr], children: Callable[[Expr], Sequence[Expr]]) -> dict[Expr, Sequence[Expr]]:
    """Each node's children, in the order of `walk`."""
    visited: dict[Expr, Sequence[Expr]] = {}
    # A node stands on the stack alone until it is opened, and then with its children until they are visited.
    stack: list[Any] = list(roots)[::-1]
    while stack:
        item = stack.pop()
        if type(item) is tuple:
            expr, args = item
            visited[expr] = args
        elif item not in visited:
            if args := children(item):
                stack.append((item, args))
                stack += args[::-1]
            else:
                visited[item] = args
    return visited


def rewrite(roots: Sequence[Expr], rule: Callable[[Expr], Expr]) -> list[Expr]:
    """Rebuild from the leaves up; `rule` sees each node with its arguments already rewritten."""
    done: dict[Expr, Expr] = {}
    for expr in walk(roots):
        args = tuple(done[arg] for arg in expr.args)
        if args == expr.args:
            rebuilt = expr
        elif expr.op == "sum":
            rebuilt = sum_of(*args)
        elif expr.value is None:
            rebuilt = call(expr.op, *args)
        else:
            rebuilt = node(expr.op, *args, value=expr.value)
        done[expr] = rule(rebuilt)
    return [done[root] for root in roots]


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Operand]) -> list[Expr]:
    """Replace leaves, such as parameters by numbers."""
    return rewrite(roots, lambda expr: lit(replacements.get(expr, expr)))


def column_names(roots: Iterable[Expr]) -> list[str]:
    return [expr.value for expr in walk(roots) if expr.op == "col"]
