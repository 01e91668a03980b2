"""The one entry point behind by=, which any estimator can go through."""

from functools import partial

import pytest
from support import close, values

from polars_econ.engines.base import Engine
from polars_econ.estimators.linear.prais import prais


def test_an_estimator_that_knows_nothing_of_groups_is_fitted_to_each(econ, panel):
    index = {"entity": "id", "time": "t"}
    call = econ(panel)._call(index, by="state")
    estimator = partial(prais, method="prais-winsten", iterate=False)
    fits = call.fit_by_group(estimator, call.formula("y ~ x"))
    assert len(fits) == panel["state"].n_unique()
    alone = panel.filter(state=1).econ.prais("y ~ x", iterate=False, **index)
    close(values(fits[1].coef), values(alone.coef))
    close(fits[1].vcov, alone.vcov)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1 | x ~ z"])
def test_more_groups_of_a_linear_model_take_no_more_queries(panel, monkeypatch, formula):
    frame = panel.with_columns(half=panel["t"] % 2)
    queries = []
    monkeypatch.setattr(Engine, "record", lambda self, describe: queries.append(describe))
    counts = []
    for by in ("half", "t"):
        queries.clear()
        frame.econ.reg(formula, by=by, vcov="HC1")
        counts.append(len(queries))
    assert 0 < counts[0] == counts[1]
