"""The lasso, ridge regression and the elastic net."""

from __future__ import annotations

from typing import Unpack

from polars_econ.errors import EconError, whole_number
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, number_from, refuse

_FOLDS = 10


class PenalisedMethods(Methods[Frame]):
    @estimator_keywords(singletons=NO_EFFECTS)
    def lasso(
        self,
        formula: str,
        penalty: float | None = None,
        *,
        l1_ratio: float = 1.0,
        cv: int = _FOLDS,
        seed: int | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """The lasso and the elastic net: minimise SSR/2N + penalty·(l1_ratio·‖β‖₁ + (1 − l1_ratio)·‖β‖²/2).

        Regressors are scaled by their population standard deviations for the penalty, and the intercept is free.

        Parameters
        ----------
        formula
            As in `reg`, without effects or instruments.
        penalty
            With none, the one with the least error in cross-validation; `Fit.path` lists those tried.
        l1_ratio
            From 0, which is `ridge`, to 1.
        cv, seed
            The number of folds, and the seed that they are drawn from (None is 0).
        **options
            The keywords of `Econ`, but for `vcov`. The folds keep each `cluster` together.

        Returns
        -------
        Fit
            With coefficients in the original units, and no standard errors.

        Raises
        ------
        EconError
            If `cv`, `seed` or `cluster` is given together with a `penalty`.

        References
        ----------
        Tibshirani (1996) and Zou and Hastie (2005), Journal of the Royal Statistical Society B 58 and 67.

        Examples
        --------
        >>> fit = grunfeld.econ.lasso("inv ~ value + capital", penalty=150)
        >>> round(fit.coef["value"], 4), fit.coef["capital"]
        (0.027, 0.0)
        """
        l1_ratio = number_from("l1_ratio", l1_ratio, 0, 1)
        return self._penalised("lasso", formula, penalty, l1_ratio=l1_ratio, cv=cv, seed=seed, options=options)

    @estimator_keywords(singletons=NO_EFFECTS)
    def ridge(
        self,
        formula: str,
        penalty: float | None = None,
        *,
        cv: int = _FOLDS,
        seed: int | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Ridge regression: minimise SSR/2N + penalty·‖β‖²/2, with regressors scaled as in `lasso`.

        Parameters
        ----------
        formula, penalty, cv, seed, **options
            As in `lasso`.

        Returns
        -------
        Fit
            With coefficients in the original units, and no standard errors.

        Raises
        ------
        EconError
            If `cv`, `seed` or `cluster` is given together with a `penalty`.

        References
        ----------
        Hoerl and Kennard (1970), Technometrics 12.

        Examples
        --------
        >>> round(grunfeld.econ.ridge("inv ~ value + capital", penalty=1).coef["value"], 4)
        0.061
        """
        return self._penalised("ridge", formula, penalty, l1_ratio=0.0, cv=cv, seed=seed, options=options)

    def _penalised(
        self,
        method: str,
        formula: str,
        penalty: float | None,
        *,
        l1_ratio: float,
        cv: int,
        seed: int | None,
        options: Keywords,
    ) -> Fit[Frame]:
        from polars_econ.estimators.penalised.estimator import NO_ERRORS, Penalty, penalised

        refuse(method, options, vcov=NO_ERRORS)
        call = self._call(options)
        folds = whole_number("cv", cv, 2)
        clusters = call.vcov.cluster_columns
        if penalty is not None:
            penalty = number_from("penalty", penalty, 0)
            if folds != _FOLDS or seed is not None or clusters:
                raise EconError(
                    "cv=, seed= and cluster= shape the folds that choose a penalty. Drop them, or penalty=."
                )
        if len(clusters) > 1:
            raise EconError("Folds can follow only one cluster column. Choose one, or write 'a^b' for their pairs.")
        seed = 0 if seed is None else whole_number("seed", seed)
        model = call.formulas(formula, is_penalised=True)
        return call.fit(penalised, model, method, Penalty(penalty, l1_ratio, folds, seed))
