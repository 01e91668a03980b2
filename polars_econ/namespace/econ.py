"""`.econ` and `pe.on`: every family of methods, on one source."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

import polars as pl

from polars_econ.engines.sources import adopt, materialise
from polars_econ.fitted.types import Frame
from polars_econ.namespace.causal import CausalMethods
from polars_econ.namespace.correlations import CorrelationMethods
from polars_econ.namespace.did import DidMethods
from polars_econ.namespace.glm import GlmMethods
from polars_econ.namespace.gls import GlsMethods
from polars_econ.namespace.limited import LimitedMethods
from polars_econ.namespace.linear import LinearMethods
from polars_econ.namespace.panel import PanelMethods
from polars_econ.namespace.parametric import ParametricMethods
from polars_econ.namespace.penalised import PenalisedMethods
from polars_econ.namespace.robust import RobustMethods
from polars_econ.namespace.series import SeriesMethods
from polars_econ.namespace.smoothing import SmoothingMethods

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection, DuckDBPyRelation


class Econ(
    LinearMethods[Frame],
    GlsMethods[Frame],
    PanelMethods[Frame],
    DidMethods[Frame],
    GlmMethods[Frame],
    LimitedMethods[Frame],
    ParametricMethods[Frame],
    RobustMethods[Frame],
    PenalisedMethods[Frame],
    SmoothingMethods[Frame],
    SeriesMethods[Frame],
    CorrelationMethods[Frame],
    CausalMethods[Frame],
):
    """The estimators, bound to one source of data: `frame.econ`, or `pe.on(source)`.

    Each takes these keywords as its `**options`, and raises `EconError` for one that makes no sense for it. Each also
    raises it for a formula that cannot be read, a column that is absent, or a sample that is too small.

    Other Parameters
    ----------------
    vcov, cluster
        ``"iid"`` (the default unless stated), ``"HC0"`` to ``"HC3"``, ``"opg"`` for likelihoods, `Cluster` or `HAC`.
        `cluster` is short for `Cluster`.
    weights, weights_type
        A column or expression; ``"analytic"`` (the default) or ``"frequency"``.
    entity, time, every
        The panel index and the length of a period, for lags, HAC errors and serial tests.
    by
        Fit each group of these columns, which gives `Fits` in place of a `Fit`.
    singletons
        ``"drop"`` (the default) or ``"keep"`` rows that are alone in a level of an effect.
    engine
        ``"duckdb"`` streams a Polars frame through DuckDB.

    Examples
    --------
    >>> grunfeld.econ.reg("inv ~ value | firm", weights="capital", cluster="firm").nobs
    200
    """


@overload
def on(source: pl.DataFrame | pl.LazyFrame) -> Econ[pl.LazyFrame]: ...


@overload
def on(source: DuckDBPyRelation) -> Econ[DuckDBPyRelation]: ...


@overload
def on(source: object) -> Econ[Any]: ...


def on(source: object) -> Econ[Any]:
    """The estimators for any source. Unlike `.econ`, editors and type checkers can follow it.

    Parameters
    ----------
    source
        A Polars or pandas frame, an Arrow table, a DuckDB relation or a Spark DataFrame. A relation runs in its own
        connection, and a Spark DataFrame in its own session.

    Returns
    -------
    Econ

    Raises
    ------
    EconError
        If the source is none of those.

    Examples
    --------
    >>> import duckdb
    >>> relation = duckdb.connect().from_arrow(grunfeld.to_arrow())
    >>> round(pe.on(relation).reg("inv ~ value").coef["value"], 4)
    0.1414
    """
    return Econ(adopt(source))


def collect(frame: object) -> pl.DataFrame:
    """Any engine's frame in memory, so that code after `predict` or `augment` need not know the engine.

    Parameters
    ----------
    frame
        Anything that `pe.on` takes, such as a LazyFrame, a DuckDB relation or a Spark DataFrame.

    Returns
    -------
    polars.DataFrame

    Raises
    ------
    EconError
        If it is no such frame, or cannot be read.

    Examples
    --------
    >>> import duckdb
    >>> fit = pe.on(duckdb.connect().from_arrow(grunfeld.to_arrow())).reg("inv ~ value")
    >>> pe.collect(fit.predict()).shape
    (200, 1)
    """
    return materialise(frame)


def install_macros(connection: DuckDBPyConnection) -> None:
    """Load the SQL macros, whose names start with `econ_`.

    Parameters
    ----------
    connection
        A DuckDB connection. The macros are temporary, so its database is not changed.

    Examples
    --------
    >>> import duckdb
    >>> connection = duckdb.connect()
    >>> pe.install_macros(connection)
    >>> connection.sql("SELECT count(*) > 0 FROM duckdb_functions() WHERE function_name LIKE 'econ_%'").fetchall()
    [(True,)]
    """
    from polars_econ.engines.sql.macros import install

    install(connection)
