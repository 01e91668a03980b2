"""Instrumental variables, generalised least squares and correlations."""

from __future__ import annotations

from typing import Unpack

from polars_econ.errors import EconError, choice
from polars_econ.namespace.base import Common, Methods
from polars_econ.report.fit import Fit


class InferenceMethods(Methods):
    def iv(self, formula: str, method: str = "2sls", **options: Unpack[Common]) -> Fit:
        """Instrumental variables, for ``"y ~ exogenous | effects | endogenous ~ instruments"``.

        Parameters
        ----------
        method
            ``"2sls"``: β = (X′PX)⁻¹X′Py, where P projects on the instruments. ``"liml"``: the same with I − κ(I − P)
            for P. ``"gmm"``: the same with ZS⁻¹Z′, where S is the moments' covariance at 2SLS under `vcov`.
            ``"iterated"`` repeats that step. ``"cue"``, ``"el"`` and ``"et"`` are continuous updating, empirical
            likelihood and exponential tilting. `vcov` defaults to ``"iid"`` for the first two, else ``"HC0"``.

        Examples
        --------
        >>> fit = grunfeld.econ.iv("inv ~ 1 | firm | value ~ capital + year", method="liml")
        >>> fit.stats["kappa"] > 1, fit.test.weak_iv()["value"].df
        (True, (2, 188))
        """
        method = choice("method", method, ["2sls", "liml", "gmm", "iterated", "cue", "el", "et"])
        call = self._call("iv", options, "iid" if method in ("2sls", "liml") else "HC0")
        model = call.formula(formula)
        if not model.endogenous:
            raise EconError(f"{formula!r} has no instruments. Write 'y ~ x | endogenous ~ instruments', or use reg().")
        if method in ("cue", "el", "et"):
            from polars_econ.estimators.moment_iv import moment_iv

            return call.fit(moment_iv, model, method)
        from polars_econ.estimators.iv import linear_iv

        return call.fit(linear_iv, model, method)
