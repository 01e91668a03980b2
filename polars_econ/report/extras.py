"""Libraries that come with an extra."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from polars_econ.errors import EconError


class _MissingExtra(EconError, ImportError):
    pass


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise _MissingExtra(
            f'This needs {module}, from the extra "{extra}". Install it with pip install "polars-econ[{extra}]", '
            f'or in a clone, pip install ".[{extra}]".'
        ) from error
