"""Tests across fits notice other rows, outcomes and weights. Any warning that a test does not expect fails it."""

import polars as pl
import pytest
from support import close

import polars_econ as pe


def fixed(on, formula="y ~ x"):
    return on.panel(formula, "id", "t")


def random(on, formula="y ~ x"):
    return on.panel(formula, "id", "t", model="random")


def complaints(call):
    with pytest.warns(pe.EconWarning) as caught:
        call()
    return " ".join(str(warning.message) for warning in caught)


def test_hausman_notices_other_rows_and_outcomes(econ, panel):
    on = econ(panel)
    assert "different samples, of" in complaints(lambda: pe.hausman(fixed(on), random(econ(panel.head(200)))))
    halves = fixed(econ(panel.head(250))), random(econ(panel.tail(250)))
    assert "not the same values" in complaints(lambda: pe.hausman(*halves))
    assert "different outcomes" in complaints(lambda: pe.hausman(fixed(on), random(on, "z ~ x")))


@pytest.mark.filterwarnings("ignore:V_consistent")
@pytest.mark.parametrize("model", ["within", "between", "fd"])
def test_hausman_allows_rows_that_tell_an_estimator_nothing(panel, model, tmp_path):
    frame = pl.concat([panel, panel.head(1).with_columns(id=pl.lit(99, pl.Int64))])
    fit, efficient = frame.econ.panel("y ~ x", "id", "t", model=model), random(frame.reverse().econ)
    expected = (fit.coef["x"] - efficient.coef["x"]) ** 2 / (fit.se["x"] ** 2 - efficient.se["x"] ** 2)
    fit.save(tmp_path / "fit.json")
    close([pe.hausman(one, efficient).statistic for one in (fit, pe.load(tmp_path / "fit.json"))], expected)


@pytest.mark.parametrize(("method", "outcome"), [("reg", "y"), ("poisson", "f")])
def test_the_likelihood_ratio_notices_other_weights(econ, panel, method, outcome):
    fit = getattr(econ(panel), method)
    full = fit(f"{outcome} ~ x + z", weights="w")
    assert "weighted differently" in complaints(
        lambda: pe.lr_test(full, fit(f"{outcome} ~ x", weights=pl.col("w") ** 3))
    )


def test_the_units_of_normal_weights_do_not_matter(panel):
    full = panel.econ.reg("y ~ x + z", weights="w")
    tests = [pe.lr_test(full, panel.econ.reg("y ~ x", weights=pl.col("w") * unit)) for unit in (1, 1000)]
    close(tests[0].statistic, tests[1].statistic)


def test_the_likelihood_ratio_notices_as_many_other_rows(econ, panel):
    row = pl.int_range(pl.len())
    on = econ(panel.with_columns(a=pl.when(row != 0).then("z"), b=pl.when(row != 1).then("z")))
    assert "not the same values" in complaints(lambda: pe.lr_test(on.reg("y ~ x + a"), on.reg("y ~ b")))


def test_the_likelihood_ratio_notices_terms_that_are_not_nested(econ, panel):
    on = econ(panel)
    full = on.reg("y ~ x + z")
    assert "does not span" in complaints(lambda: pe.lr_test(full, on.reg("y ~ w")))
    close(pe.lr_test(full, on.reg("y ~ I(x + z)")).statistic, pe.lr_test(full, full.restrict("x = z")).statistic)
