"""The cost of importing the package. It has a module of its own so that nothing, NumPy included, is loaded first."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module


def job() -> Callable[[], str]:
    import_module("polars")
    return lambda: import_module("polars_econ").__name__
