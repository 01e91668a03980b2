"""A fit's predictions as one SQL expression, for a database that has neither Python nor our tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

from sqlglot import Dialect, ErrorLevel, exp
from sqlglot.dialects import DIALECT_MODULE_NAMES
from sqlglot.errors import SqlglotError

from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing, suggestion, warn
from polars_econ.estimators.estimate import INDEX, Estimate
from polars_econ.expr.definitions import DEFINITIONS
from polars_econ.expr.tree import Expr, column_names, finite_or_null, is_null, substitute, total, walk, where
from polars_econ.formula.columns import label
from polars_econ.results.predictors import predictor_of
from polars_econ.results.rows import alike_but_for_case
from polars_econ.results.sql_literals import Sql, check_levels, column_literals, literal

#: A CASE is searched one branch at a time, so past this a join is the better tool.
MAX_CASE_LEVELS = 10_000
_MAX_NODES = 500_000  # SQL has no variables: a shared subexpression is written out at each use
_LARGEST = 1e308  # anything of this size counts as infinite
_SUBSTITUTE_VARIABLES = ("hive", "spark", "spark2", "databricks")
_MIND_CASE_IN_QUOTES = ("postgres", "oracle", "snowflake", "clickhouse")


def predict_sql(estimate: Estimate, dialect: str) -> str:
    writer = _dialect(dialect)
    predictor = predictor_of(estimate)
    if predictor.probabilities:
        raise EconError(f"{estimate.method} predicts a column for each level, and not one expression. Use predict().")
    index = predictor.index + total(effect.on_rows for effect in predictor.effects)
    (fitted,) = substitute([predictor.response], {INDEX: index})
    if any(e.op in ("exp", "pow") for e in walk([fitted])):
        fitted = finite_or_null(fitted)
    fitted = where(predictor.known, fitted)
    _check_names(column_names([fitted]), dialect.lower())
    for caveat in predictor.caveats:
        warn(caveat)
    try:
        return writer.generate(_tree(fitted, dialect.lower()), unsupported_level=ErrorLevel.RAISE)
    except RecursionError:
        raise _too_long() from None
    except SqlglotError as error:
        raise EconError(f"This fit cannot be written in {dialect}: {error}. Use predict(new) instead.") from error


def _dialect(name: str) -> Dialect:
    if not isinstance(name, str) or name.lower() not in DIALECT_MODULE_NAMES:
        raise EconError(f"dialect={name!r} is not known. {suggestion(str(name), sorted(DIALECT_MODULE_NAMES))}")
    return Dialect.get_or_raise(name.lower())


def _check_names(names: Sequence[str], dialect: str) -> None:
    if dialect in _SUBSTITUTE_VARIABLES and (variables := [name for name in names if "${" in name]):
        raise EconError(
            f"{dialect} would substitute a variable in the name {listing(variables)}, even inside quotes. "
            "Rename the column and fit again, or use predict(new)."
        )
    if dialect not in _MIND_CASE_IN_QUOTES and (twins := alike_but_for_case(names)):
        warn(
            f"The model reads the columns {listing(twins)}, and {dialect} ignores letter case in names, so it would "
            "read one for the other. Rename one and fit again."
        )


def _too_long() -> EconError:
    return EconError("This fit is too long to write as one SQL expression. Use predict(new) on the table instead.")


def _children(expr: Expr) -> Sequence[Expr]:
    if _is_finite_test(expr):
        return expr.args[0].args
    return (DEFINITIONS[expr.op](expr),) if expr.op in DEFINITIONS else expr.args


def _is_finite_test(expr: Expr) -> bool:
    return expr.op == "coalesce" and expr.args[0].op == "is_finite" and expr.args[1].value is False


def _is_counting_number(expr: Expr) -> bool:
    return expr.op == "lit" and expr.value > 0 and float(expr.value).is_integer()


def _tree(root: Expr, dialect: str) -> Sql:
    done: dict[Expr, Sql] = {}
    for expr in walk([root], _children):
        done[expr] = _apply(expr, [done[child] for child in _children(expr)], dialect)
    # Nodes are shared so far. This counts them as they will be written, and stops at the limit.
    if any(i > _MAX_NODES for i, _ in enumerate(done[root].dfs())):
        raise _too_long()
    return done[root]


def _apply(expr: Expr, args: list[Sql], dialect: str) -> Sql:
    if _is_finite_test(expr):
        # Never null, and false for NaN whether a database orders it last or not at all.
        size = args[0] if isinstance(args[0], exp.Abs) else exp.Abs(this=args[0])
        return _binary(exp.LT, exp.Coalesce(this=size, expressions=[literal(_LARGEST)]), literal(_LARGEST))
    if expr.op in DEFINITIONS:
        return args[0]
    match expr.op:
        case "lit":
            return literal(expr.value, dialect)
        case "col":
            return exp.column(expr.value, quoted=True)
        case "lookup":
            return _lookup(expr, args, dialect)
        case "pow" if _is_counting_number(expr.args[1]):
            return exp.Pow(this=args[0], expression=args[1])
        case "lag":
            raise EconError(
                f"The model has a lag, lead or difference of {label(expr)!r}, which one row cannot supply. "
                "Use predict(new), or store that value as a column and fit on it."
            )
        case "native":
            raise EconError(
                f"{label(expr)!r} is a Polars expression that is more than arithmetic, and has no SQL. "
                "Write it in the formula, as in 'y ~ log(x)', or store it as a column and fit on that."
            )
    if expr.op not in _OPERATORS:
        raise EconError(f"The model uses {expr.op}(), which has no portable SQL. Use predict(new) instead.")
    return _OPERATORS[expr.op](*args)


def _lookup(expr: Expr, at: list[Sql], dialect: str) -> Sql:
    table, keys, column = expr.value
    levels = collect(table.filter(~is_null(column)), [*keys, column], MAX_CASE_LEVELS + 1)
    if levels.height > MAX_CASE_LEVELS:
        raise EconError(
            f"{'^'.join(map(label, keys))!r} has more than {MAX_CASE_LEVELS:,} levels, which is the limit for a SQL "
            "CASE. Use predict(new), or write the frames of fixef() as tables and join them."
        )
    *key_columns, values = levels.sort(levels.columns[:-1])
    for key, key_column in zip(keys, key_columns, strict=True):
        check_levels(label(key), key_column, dialect)
    written = [column_literals(key_column, dialect) for key_column in key_columns]
    branches = []
    for *level, value in zip(*written, values, strict=True):
        # A flag is only ever tested for null, and not every database has boolean values.
        result = literal(int(value) if isinstance(value, bool) else value)
        branches.append(exp.If(this=level[0] if len(at) == 1 else _all_equal(at, level), true=result))
    if not branches:
        return exp.Null()
    return exp.Case(this=at[0] if len(at) == 1 else None, ifs=branches)


def _all_equal(keys: Sequence[Sql], level: Sequence[Sql]) -> Sql:
    tests = [_binary(exp.EQ, key, value) for key, value in zip(keys, level, strict=True)]
    return reduce(lambda a, b: exp.And(this=a, expression=b), tests)


def _binary(kind: type, a: Sql, b: Sql) -> Sql:
    return exp.Paren(this=kind(this=a, expression=b))


def _case(condition: Sql, then: Sql, otherwise: Sql = None) -> Sql:
    default = None if isinstance(otherwise, exp.Null) else otherwise
    return exp.Case(ifs=[exp.If(this=condition.unnest(), true=then)], default=default)


def _only_if(kind: type, x: Sql) -> Sql:
    """x where it compares so with zero. Many databases raise outside a function's domain, and none does on null."""
    return _case(_binary(kind, x, literal(0)), x)


def _divide(a: Sql, b: Sql) -> Sql:
    return _binary(exp.Div, a, exp.Nullif(this=b, expression=literal(0)))


def _power(a: Sql, b: Sql) -> Sql:
    zero = literal(0)
    is_real = _binary(exp.Or, _binary(exp.GTE, a, zero), _binary(exp.EQ, b, exp.Floor(this=b)))
    is_bounded = _binary(exp.Or, _binary(exp.NEQ, a, zero), _binary(exp.GTE, b, zero))
    return exp.Pow(this=_case(_binary(exp.And, is_real, is_bounded), a), expression=b)


def _infix(kind: type) -> Callable[..., Sql]:
    return lambda a, b: _binary(kind, a, b)


def _function(kind: type) -> Callable[..., Sql]:
    return lambda x: kind(this=x.unnest())


_OPERATORS: dict[str, Callable[..., Sql]] = {
    "add": _infix(exp.Add),
    "sub": _infix(exp.Sub),
    "mul": _infix(exp.Mul),
    "lt": _infix(exp.LT),
    "le": _infix(exp.LTE),
    "eq": _infix(exp.EQ),
    "and": _infix(exp.And),
    "or": _infix(exp.Or),
    "div": _divide,
    "pow": _power,
    "neg": lambda x: exp.Paren(this=exp.Neg(this=x)),
    "not": lambda x: exp.Paren(this=exp.Not(this=x)),
    "log": lambda x: exp.Ln(this=_only_if(exp.GT, x)),
    "sqrt": lambda x: exp.Sqrt(this=_only_if(exp.GTE, x)),
    "exp": _function(exp.Exp),
    "abs": _function(exp.Abs),
    "sign": _function(exp.Sign),
    "floor": _function(exp.Floor),
    "sin": _function(exp.Sin),
    "cos": _function(exp.Cos),
    "trim": _function(exp.Trim),
    "least": lambda a, b: exp.Least(this=a, expressions=[b], ignore_nulls=True),
    "greatest": lambda a, b: exp.Greatest(this=a, expressions=[b], ignore_nulls=True),
    "is_null": lambda x: _binary(exp.Is, x, exp.Null()),
    "coalesce": lambda a, b: exp.Coalesce(this=a, expressions=[b]),
    "where": _case,
    "float": lambda x: exp.Cast(this=x, to=exp.DataType.build("DOUBLE")),
}
