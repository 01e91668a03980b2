"""Staggered difference-in-differences, against dense formulas and `reg`."""

import datetime
import pickle

import dense_did
import numpy as np
import polars as pl
import pytest
from dense_did import staggered_rows
from scipy import stats
from support import close, same_fit, values

import polars_econ as pe

TIMING = {"time": "year", "cohort": "first"}
PANEL = {"entity": "id", **TIMING}
METHODS = ["callaway-santanna", "sun-abraham", "imputation"]
BALANCED = staggered_rows()
GAPS = staggered_rows(seen=0.9, entities=150).filter(pl.col("year").min().over("id") == 2001, pl.len().over("id") > 1)
FIRST, YEAR = pl.col("first"), pl.col("year")


def assert_matches(fit, expected):
    coef, vcov = expected
    close(values(fit.coef), coef, atol=1e-10)
    close(fit.vcov, vcov, atol=1e-10)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (BALANCED, {"entity": "id", "control": "not-yet", "weights": "w"}),
        (BALANCED, {"entity": "id", "base": "varying", "anticipation": 1, "cluster": "state"}),
        (GAPS, {"entity": "id", "control": "not-yet", "cluster": "state"}),
        (GAPS, {"entity": "id", "covariates": ["x", "z"], "weights": "w", "cluster": "state"}),
        (GAPS, {"entity": "id", "covariates": ["x"], "adjustment": "ipw", "base": "varying", "cluster": "state"}),
        (BALANCED, {"entity": "id", "covariates": ["x"], "cluster": "state"}),
        (BALANCED, {"entity": "id", "covariates": ["w"], "control": "not-yet", "cluster": "state"}),
        (BALANCED, {"entity": "id", "covariates": ["x"], "adjustment": "reg", "control": "not-yet"}),
        (GAPS, {"control": "not-yet", "weights": "v", "cluster": "state"}),
        (GAPS, {"covariates": ["x"], "weights": "v", "control": "not-yet", "cluster": "state"}),
        (GAPS, {"covariates": ["x"], "adjustment": "ipw", "cluster": "state"}),
        (staggered_rows(entities=20), {"covariates": ["x"], "adjustment": "reg", "weights": "v"}),
        (staggered_rows(entities=20), {"weights": "v"}),
    ],
    ids=lambda value: "" if isinstance(value, pl.DataFrame) else " ".join(map(str, value.values())),
)
def test_callaway_santanna(econ, rows, options):
    fit = econ(rows).did("y", **TIMING, **options)
    cells, events = dense_did.callaway_santanna(rows, **options)
    assert_matches(fit, cells)
    assert_matches(fit.aggregate("event"), events)


@pytest.mark.parametrize("options", [{"entity": "id"}, {"entity": "id", "cluster": "state"}, {}], ids=str)
def test_sun_abraham_is_reg_on_the_cells(econ, options):
    fit = econ(GAPS).did("y", **TIMING, method="sun-abraham", covariates="x + z", weights="v", **options)
    cell = pl.when(FIRST > 0, YEAR != FIRST - 1).then(FIRST * 10_000 + YEAR).otherwise(0)
    cluster = options.get("cluster", options.get("entity"))
    errors = {"cluster": cluster} if cluster else {"vcov": "HC1"}
    formula = f"y ~ C(cell) + x + z | {options.get('entity', 'first')} + year"
    expected = GAPS.with_columns(cell=cell).econ.reg(formula, weights="v", **errors)
    assert_matches(fit, (values(expected.coef)[:-2], expected.vcov[:-2, :-2]))
    close(values(fit.p), values(expected.p)[:-2], 1e-6)
    assert fit.df_resid == expected.df_resid


@pytest.mark.parametrize(
    "options", [{"entity": "id", "anticipation": 1}, {"entity": "id", "cluster": "state"}, {}], ids=str
)
def test_imputation(econ, options):
    options = {"covariates": ["x", "z"], "weights": "v", **options}
    assert_matches(econ(GAPS).did("y", **TIMING, method="imputation", **options), dense_did.imputation(GAPS, **options))


def test_many_periods_take_several_blocks_and_no_more_queries():
    counts = []
    for last in (2040, 2070):
        rows = staggered_rows(entities=12, years=range(2001, last), cohorts=(0, 2003, 2030))
        fit = rows.econ.did("y", **PANEL)
        counts.append(fit.explain().count("-- query"))
    assert_matches(fit, dense_did.callaway_santanna(rows, entity="id")[0])
    assert counts[0] == counts[1]
    options = {"entity": "id", "covariates": ["x"]}
    assert_matches(rows.econ.did("y", **TIMING, method="imputation", **options), dense_did.imputation(rows, **options))


@pytest.mark.parametrize("method", METHODS)
def test_frequency_weights_repeat_the_rows_of_cross_sections(method):
    options = {**TIMING, "method": method, "covariates": "x"}
    repeated = BALANCED[np.repeat(np.arange(BALANCED.height), BALANCED["f"])]
    fit = BALANCED.econ.did("y", **options, weights="f", weights_type="frequency")
    same_fit(fit.aggregate(), repeated.econ.did("y", **options).aggregate())


def test_dates_text_keys_and_missing_values(econ):
    def as_date(year):
        return pl.date(2020, year - 2000, 1)

    rows = BALANCED.with_columns(y=pl.when(pl.col("v") > 0.55).then("y"))
    dated = rows.with_columns(
        id=pl.format("firm {}", "id"),
        year=as_date(YEAR),
        first=as_date(pl.when(FIRST > 0).then(FIRST).when(pl.col("id") % 2 == 0).then(2007)),
    )
    fit = econ(dated).did("y", **PANEL, anticipation=1)
    expected = rows.drop_nulls().econ.did("y", **PANEL, anticipation=1)
    same_fit(fit.aggregate("event"), expected.aggregate("event"))
    assert fit.aggregate("event").terms == expected.aggregate("event").terms
    assert fit.terms[0] == f"ATT({datetime.date(2020, 3, 1)}, 2020-02-01)"
    assert fit.dropped == {"missing": rows["y"].null_count()}


def test_averages_and_pretrends():
    fit = BALANCED.econ.did("y", **PANEL, method="sun-abraham")
    assert fit.aggregate("cohort").terms == ["cohort::2003", "cohort::2004", "cohort::2005"]
    average = fit.estimate("(ATT(2003, 2004) + ATT(2004, 2004)) / 2")
    by_time = fit.aggregate("time")
    close([by_time.coef["time::2004"], by_time.se["time::2004"]], average.select("estimate", "std_error").row(0))
    close(fit.aggregate().coef["ATT"], values(by_time.coef) @ [1, 2, 3] / 6)
    early = [term for term in fit.terms if term[10:14] < term[4:8]]
    close(fit.test.pretrends().p_value, fit.wald(*early).p_value)
    assert "ATT" in str(pe.table([fit.aggregate(), BALANCED.econ.did("y", **PANEL).aggregate()]))


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_loaded_fit_aggregates_and_tests(method, tmp_path):
    fit = GAPS.econ.did("y", **PANEL, method=method, control="never")
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    for by in ("overall", "event", "cohort", "time"):
        assert str(loaded.aggregate(by)) == str(fit.aggregate(by))
    close(loaded.test.pretrends().statistic, fit.test.pretrends().statistic)
    assert pickle.loads(pickle.dumps(fit.aggregate("event"))).plot().to_dict() == loaded.plot().to_dict()


def test_bands_of_independent_terms_are_sidaks():
    fit = BALANCED.econ.reg("y ~ 0 + C(year)", vcov="HC0")
    band = fit.bands(0.9)
    critical = (band["conf_high"] - band["estimate"]) / band["std_error"]
    close(critical, stats.t.ppf((1 + 0.9 ** (1 / 5)) / 2, fit.df_resid), rtol=0.01)
    assert band.equals(fit.bands(0.9))
    assert not band.equals(fit.bands(0.9, seed=1))


def test_the_chart_has_the_base_and_the_band():
    fit = BALANCED.econ.did("y", **PANEL)
    rows = fit.plot().data.sort("period")
    assert rows.filter(pl.col("estimate") == 0)["period"].to_list() == [-1]
    close(rows["band_low"].drop_nulls(), fit.aggregate("event").bands()["conf_low"])


def test_groups_are_fitted_alone():
    rows = BALANCED.with_columns(half=pl.col("id") % 2)
    same_fit(rows.econ.did("y", **PANEL, by="half")[1], rows.filter(half=1).econ.did("y", **PANEL))


@pytest.mark.parametrize("method", METHODS)
def test_rows_without_a_comparison_are_dropped_and_counted(econ, method):
    rows = BALANCED.with_columns(FIRST.replace(0, 2001))
    with pytest.warns(pe.EconWarning) as caught:
        fit = econ(rows).did("y", **PANEL, method=method)
    assert "last cohort, 2005" in str(caught[0].message)
    assert "1 of the cohorts (192 rows)" in str(caught[1].message)
    assert fit.dropped == {"no_comparison": 120, "always_treated": 192}
    assert fit.stats["n_dropped_cohorts"] == 1
    kept = rows.filter(FIRST > 2001, YEAR < 2005)
    same_fit(fit, kept.econ.did("y", **PANEL, method=method))


@pytest.mark.parametrize(("method", "reason"), [("imputation", "always_treated"), ("sun-abraham", "singleton")])
@pytest.mark.filterwarnings("ignore:Dropped 1 of the entities")
def test_an_entity_seen_once_after_treatment_is_dropped(method, reason):
    fit = BALANCED.filter((pl.col("id") != 2) | (YEAR == 2005)).econ.did("y", **PANEL, method=method)
    assert fit.dropped == {reason: 1}
    same_fit(fit, BALANCED.filter(pl.col("id") != 2).econ.did("y", **PANEL, method=method))


@pytest.mark.parametrize("index", [PANEL, TIMING], ids=["panel", "cross-sections"])
@pytest.mark.parametrize("options", [*({"method": method} for method in METHODS), {"covariates": "x"}], ids=str)
def test_empty_cells_are_counted(index, options):
    """One cohort misses a year, and in the last year nobody is untreated."""
    rows = BALANCED.filter((FIRST != 2003) | (YEAR != 2004), (FIRST > 0) | (YEAR < 2005))
    with pytest.warns(pe.EconWarning, match="4 of the .* cells are empty"):
        fit = rows.econ.did("y", **index, **options)
    assert fit.stats["n_empty_cells"] == 4
    assert fit.aggregate("time").terms == ["time::2003", "time::2004"]


@pytest.mark.parametrize("method", METHODS)
def test_collinear_covariates_are_dropped(method):
    with pytest.warns(pe.EconWarning, match="collinear"):
        fit = BALANCED.econ.did("y", **PANEL, method=method, covariates="x + I(2 * x + 1)")
    assert fit.collinear == ["I(2 * x + 1)"]
    same_fit(fit, BALANCED.econ.did("y", **PANEL, method=method, covariates="x"))


IS_TREATED = (FIRST > 0) & (YEAR >= FIRST)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"first": FIRST * IS_TREATED}, {}, "varies within 72 of the entities"),
        ({"first": IS_TREATED}, {}, r"0 or 1.*\.min\(\)\.over\('id'\)"),
        ({"first": IS_TREATED * 1, "year": YEAR - 2002}, {}, "0 or 1"),
        ({"first": IS_TREATED * 1}, {"entity": None}, "0 or 1"),
        ({"first": 2003}, {}, "no comparison group"),
        ({"first": 0}, {}, "Nobody is treated"),
        ({"first": FIRST % 2000}, {}, "No treated cohort"),
        ({"first": pl.date(2003, 1, 1)}, {}, "both must be numbers or both dates"),
        ({"year": 2003}, {"entity": None}, "has one value"),
        ({"year": YEAR.clip(2002)}, {}, "more than one row"),
        ({"id": pl.int_range(pl.len())}, {}, "leave out entity="),
        ({"year": pl.int_range(pl.len()) * 9, "first": pl.col("id") * 9}, {}, "2,000 cells"),
        ({"x": FIRST + pl.col("x") / 9}, {"covariates": "x"}, "no overlap"),
        ({"x": (FIRST > 0) & (pl.col("id") < 30)}, {"covariates": "x", "adjustment": "ipw"}, "no overlap"),
        ({"x": (FIRST > 0) & (pl.col("id") < 30)}, {"covariates": "x", "adjustment": "reg"}, "no overlap"),
        ({}, {"weights": "v"}, "weights vary"),
        ({}, {"cluster": "year"}, "changes within 'id'"),
        ({}, {"cluster": ["state", "id"]}, "one way"),
        ({"state": 1}, {"cluster": "state"}, "only one cluster"),
        ({}, {"method": "imputation", "control": "not-yet"}, "control= is for"),
        ({}, {"anticipation": -1}, "whole number"),
        ({}, {"covariates": "lag(x)"}, "no lags"),
        ({}, {"vcov": "HC1"}, "does not take vcov"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(pe.EconError, match=message):
        BALANCED.with_columns(**change).econ.did("y", **PANEL | options)


def test_what_a_fit_lacks_is_refused():
    fit = BALANCED.econ.did("y", **PANEL, method="imputation")
    with pytest.raises(pe.EconError, match="no cell before treatment"):
        fit.test.pretrends()
    with pytest.raises(pe.EconError, match="that did"):
        fit.aggregate().aggregate()
    with pytest.raises(pe.EconError, match="Fit it again with cluster="):
        fit.with_vcov(cluster="state")
