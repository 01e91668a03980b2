"""The result that users hold."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.fitted import foreign
from polars_econ.fitted.fit import Results
from polars_econ.report import summary


class Fit(Results):
    """A fitted model. It is immutable and holds no rows; what needs them scans the source again.

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital | firm", cluster="firm")
    >>> round(fit.coef["value"], 4), round(fit.se["value"], 4)
    (0.1101, 0.0152)
    """

    __slots__ = ()

    def summary(self, level: float = 0.95) -> summary.Text:
        """The table of coefficients, with the covariance, its factor and what was dropped. It is text.

        >>> grunfeld.econ.reg("inv ~ value").summary().splitlines()[0]
        'OLS: inv ~ value'
        """
        return summary.summarise(self._estimate, self.tidy(level), level)

    def plot(self, kind: str | None = None, level: float = 0.95) -> Any:
        """An Altair chart (extra `plot`): "coefficients", "event_study", "residuals", "path" or "curve".

        The default is the path of a cross-validated penalty, the event study of an `i()` over numbers, or else the
        coefficients. Residuals are binned in the engine.

        >>> chart = grunfeld.econ.reg("inv ~ value").plot("residuals")
        >>> len(chart.hconcat)
        3
        """
        from polars_econ.report.charts import plot

        return plot(self, kind, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, atomically. It includes the absorbed effects, and not the source.

        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     grunfeld.econ.reg("inv ~ value").save(pathlib.Path(folder) / "fit.json")
        ...     pe.load(pathlib.Path(folder) / "fit.json").nobs
        200
        """
        from polars_econ.report.storage import save

        save(self._estimate, path)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what `save` writes, so it comes back as a loaded fit."""
        from polars_econ.report.storage import VERSION, as_data

        return _unpickled, (as_data(self._estimate), VERSION)

    # The protocol by which maketables.ETable reads a model. Only that library asks for the pandas frame.

    @property
    def __maketables_coef_table__(self) -> Any:
        names = {"term": "Coefficient", "estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        return (
            self.tidy().rename(names | {"conf_low": "ci95l", "conf_high": "ci95u"}).to_pandas().set_index("Coefficient")
        )

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimate.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._estimate.absorbed) or None

    def __maketables_stat__(self, key: str) -> Any:
        from polars_econ.report.table import cluster_count, errors_label

        own = {"N": self.nobs, "se_type": errors_label(self._estimate), "n_clusters": cluster_count(self._estimate)}
        return (self.glance().row(0, named=True) | own).get({"ll": "loglik"}.get(key, key))

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name):
            ours = f" Use {foreign.ATTRIBUTES[name]}." if name in foreign.ATTRIBUTES else ""
            raise AttributeError(f"A fit has no attribute {name!r}.{ours}", name=name, obj=self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()


def _unpickled(data: dict[str, Any], version: int) -> Fit:
    from polars_econ.report.storage import from_data

    return Fit(from_data(data, version))


def estimate_of(fit: object) -> Estimate:
    if not isinstance(fit, Fit):
        raise EconError(f"Expected a fitted model, and got a {type(fit).__name__}.")
    return fit._estimate


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. It prints, tests restrictions, and predicts for `new=` data.

    >>> pe.load("absent.json")
    Traceback (most recent call last):
    polars_econ.errors.EconError: Cannot read 'absent.json': No such file or directory.
    """
    from polars_econ.report import storage

    return Fit(storage.load(path))
