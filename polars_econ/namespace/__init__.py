"""`.econ` and `pe.on`."""

from __future__ import annotations

from typing import Any

from polars_econ.namespace.gls import InferenceMethods
from polars_econ.namespace.likelihood import LikelihoodMethods
from polars_econ.namespace.linear import LinearMethods
from polars_econ.namespace.panel import PanelMethods
from polars_econ.namespace.robust import RobustMethods


class Econ(LinearMethods, InferenceMethods, PanelMethods, LikelihoodMethods, RobustMethods):
    """The estimators, bound to one source of data."""


def on(source: Any) -> Econ:
    """The estimators for a Polars or pandas frame, an Arrow table, a DuckDB relation or a Spark DataFrame.

    A relation runs in its own connection, and a Spark DataFrame in its own session.

    >>> import duckdb
    >>> relation = duckdb.connect().from_arrow(grunfeld.to_arrow())
    >>> round(pe.on(relation).reg("inv ~ value").coef["value"], 4)
    0.1414
    """
    from polars_econ.engines.sources import adopt

    return Econ(adopt(source))
