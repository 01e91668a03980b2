"""Text as a syntax tree. Python's parser reads it, and nothing is ever evaluated."""

from __future__ import annotations

import ast
import re
from functools import reduce
from typing import Any

from polars_econ.errors import EconError
from polars_econ.formula.limits import MAX_CHAIN, too_deep
from polars_econ.formula.tokens import NAME, NUMBER, STRING, check_nesting, is_name

_TOKEN = re.compile(
    rf"(?P<kept>{STRING}|{NUMBER}|\b(?:True|False|None|and|or|not)\b(?![.\w]))|(?P<name>{NAME})"
    r"|(?P<comment>(?<!\S)#.*)|[\^&|#]"
)
#: Python would bind `&` and `|` before a comparison and `^` after a sum, and would read `a#b` as a alone.
_OPERATORS = {"^": "**", "&": " and ", "|": " or ", "#": "?"}
_PLACEHOLDER = re.compile(rf"{STRING}|\b_(\d+)_")


class Syntax:
    """A parsed expression. Names are swapped for placeholders first, so that any column name will do."""

    def __init__(self, text: str) -> None:
        check_nesting(text)
        self.text = text
        self._names: list[str] = []
        self.tree = self._parse()
        if any(symbol in text for symbol in "~&|"):
            self.tree = _Logic(as_symbols="&" in text or "|" in text).visit(self.tree)
            _check_depth(self.tree)

    def _parse(self) -> ast.expr:
        python = " ".join(_TOKEN.sub(self._as_python, self.text).strip().splitlines())
        try:
            tree = ast.parse(python, mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise EconError(
                f"Cannot read {self.text!r}. Check its brackets, and put unusual names in `backticks`."
            ) from error
        except (RecursionError, MemoryError):
            raise too_deep() from None
        _check_depth(tree)
        return tree

    def _as_python(self, token: re.Match[str]) -> str:
        if token["comment"]:
            return ""
        if token["name"]:
            self._names.append(token["name"])
            return f"_{len(self._names) - 1}_"
        return token["kept"] or _OPERATORS[token[0]]

    def name(self, placeholder: str) -> str:
        return self._names[int(placeholder.strip("_"))].strip("`")

    def function(self, tree: ast.AST) -> str | None:
        """The name of the function that `tree` calls, if it is a call."""
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            return self.name(tree.func.id).removeprefix("np.")
        return None

    def arguments(self, tree: ast.AST, names: list[str], required: int) -> dict[str, ast.expr]:
        """A call's arguments by name, however they were passed. The first `required` of `names` must be there."""
        assert isinstance(tree, ast.Call)
        positional = dict(zip(names, tree.args, strict=False))
        keywords = {self.name(keyword.arg or "_0_"): keyword.value for keyword in tree.keywords}
        given = positional | keywords
        all_known = len(tree.args) <= len(names) and set(keywords) <= set(names) - set(positional)
        if not all_known or not set(names[:required]) <= set(given):
            raise EconError(f"{self.show(tree)} has the wrong arguments. It takes ({', '.join(names)}).")
        return given

    def constant(self, tree: ast.expr) -> Any:
        """A number, a string, or a list of them. A bare word is read as a string."""
        if isinstance(tree, ast.Name):
            return self.name(tree.id)
        if isinstance(tree, ast.List | ast.Tuple):
            return [self.constant(item) for item in tree.elts]
        if isinstance(tree, ast.Constant):
            return tree.value
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
            value = self.constant(tree.operand)
            if isinstance(value, int | float):
                return -value
        raise EconError(f"Expected a plain value in {self.text!r}, and got {self.show(tree)}.")

    def show(self, tree: ast.AST) -> str:
        """The term's name: as `ast.unparse` prints it, with backticks only where they are needed."""
        if isinstance(tree, ast.Name):
            return self.name(tree.id)

        def reveal(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            name = self.name(match[0])
            return name if is_name(name) else f"`{name}`"

        return _PLACEHOLDER.sub(reveal, ast.unparse(tree))


class _Logic(ast.NodeTransformer):
    """Makes `~` negate a whole comparison, and turns the `and` and `or` that were parsed back into `&` and `|`."""

    def __init__(self, as_symbols: bool) -> None:
        self._as_symbols = as_symbols

    def visit_Compare(self, tree: ast.Compare) -> ast.expr:
        left = tree.left
        is_negated = isinstance(left, ast.UnaryOp) and isinstance(left.op, ast.Invert)
        is_bracketed = left.col_offset != tree.col_offset
        self.generic_visit(tree)
        if not is_negated or is_bracketed:
            return tree
        assert isinstance(left, ast.UnaryOp)
        return ast.UnaryOp(ast.Invert(), ast.Compare(left.operand, tree.ops, tree.comparators))

    def visit_BoolOp(self, tree: ast.BoolOp) -> ast.expr:
        self.generic_visit(tree)
        if not self._as_symbols:
            return tree
        symbol = ast.BitAnd() if isinstance(tree.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, symbol, right), tree.values)


def _check_depth(root: ast.AST) -> None:
    level = [root]
    for _ in range(MAX_CHAIN):
        level = [child for tree in level for child in ast.iter_child_nodes(tree)]
    if level:
        raise too_deep()


def is_plain_value(tree: ast.expr) -> bool:
    """Whether it is a number, a string or a list, as against something that varies by row."""
    if isinstance(tree, ast.UnaryOp):
        return is_plain_value(tree.operand)
    return isinstance(tree, ast.Constant | ast.List | ast.Tuple)
