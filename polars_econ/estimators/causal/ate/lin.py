"""Lin's estimator: one regression on treatment, the centred covariates and their products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.scores import Scores
from polars_econ.estimators.causal.ate.steps import fit_arm
from polars_econ.estimators.causal.ate.study import Study
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.expr.tree import ONE, Array
from polars_econ.formula.coding import Column

_REPORTED = 2  # the effect and the baseline, which lead the regression's terms


@dataclass(frozen=True, eq=False)
class LinRegression:
    model: LinearModel

    @property
    def coef(self) -> Array:
        return self.model.coef[:_REPORTED]

    def scores(self) -> Scores:
        scores = self.model.scores()
        bread = scores.bread[:_REPORTED]
        return Scores(scores.sample, scores.columns, bread, to_terms=bread, rank=scores.rank)

    def covariance(self, kind: Vcov) -> Covariance:
        """The regression's own, for its leading terms."""
        whole = covariance(kind, self.model.scores())
        leading = np.eye(_REPORTED, len(self.model.coef))
        contrast_df = whole.contrast_df
        joint_test = whole.joint_test
        return replace(
            whole.mapped(lambda root: leading @ root),
            term_df=None if whole.term_df is None else whole.term_df[:_REPORTED],
            contrast_df=(lambda contrasts: contrast_df(contrasts @ leading)) if contrast_df else None,
            joint_test=(lambda contrasts, wald: joint_test(contrasts @ leading, wald)) if joint_test else None,
        )


def fit_lin(study: Study, columns: Sequence[Column]) -> LinRegression:
    """`columns` are the constant and then the covariates, all independent."""
    sample = study.sample
    treatment = study.settings.treatment
    for arm in study.modelled_arms:  # which raises where the effect would depend on which term was dropped
        fit_arm(study, arm, columns)

    population = sample.weight * (treatment.expr if study.settings.estimand == "att" else ONE)
    size, *summed = sample.sums(*(population * column.expr for column in columns))
    centred = [Column(name, x - total / size) for (name, x), total in zip(columns[1:], summed, strict=True)]
    products = [Column(f"{treatment.name}:{name}", treatment.expr * x) for name, x in centred]

    coding = replace(study.design.coding, exogenous=(treatment, columns[0], *centred, *products))
    design = replace(study.design, coding=coding)
    return LinRegression(least_squares(design, design.space()))
