"""The interface that every kind of covariance has."""

import ast
from pathlib import Path

import polars_econ as pe
from polars_econ.covariance.base import Vcov

NAMES = {"iid", "opg", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3"}


def asks_for_the_kind(node):
    if isinstance(node, ast.Compare):
        return any(isinstance(part, ast.Constant) and part.value in NAMES for part in ast.walk(node))
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        return any(isinstance(part, ast.Name) and part.id in Vcov.classes for part in ast.walk(node.args[1]))
    return False


def test_only_the_covariance_folder_asks_which_kind_it_has():
    root = Path(pe.__file__).parent
    outside = [path for path in root.rglob("*.py") if root / "covariance" not in path.parents]
    questions = [
        f"{path.relative_to(root)}: {ast.unparse(node)}"
        for path in outside
        for node in ast.walk(ast.parse(path.read_text()))
        if asks_for_the_kind(node)
    ]
    assert outside
    assert not questions
