import sys

import maketables
import numpy as np
import polars as pl
import pytest
from support import close

import polars_econ as pe

NAME = r"a_b & <i>c</i> | $5% {\x}"


@pytest.fixture(scope="module")
def fits(panel):
    frame = panel.with_columns((pl.col("z") * 1e9).alias(NAME))
    return [frame.econ.reg("y ~ x + g"), frame.econ.reg(f"y ~ x + `{NAME}` | id", cluster="state")]


def cells(text):
    return {line.split("  ")[0]: line.split()[-2:] for line in text.splitlines() if "  " in line}


def test_a_table_shows_each_fits_numbers(fits):
    text = pe.table(fits, stars=True, labels={"x": "Size", "id": "Person"}, drop="^g")
    lines, rows = text.splitlines(), cells(text)
    assert rows["Size"] == [f"{fit.coef['x']:.3f}***" for fit in fits]
    assert lines[[line[:4] for line in lines].index("Size") + 1].split() == [f"({fit.se['x']:.3f})" for fit in fits]
    assert f"{fits[1].coef[NAME]:.2e}" in text
    assert (rows["Person effects"], rows["Clusters"][-1]) == (["No", "Yes"], "7")
    assert rows["R²"] == [f"{fit.stats['r2']:.3f}" for fit in fits]
    assert "g[T.b]" not in text
    assert "*" not in pe.table(*fits)


def test_keep_orders_terms_and_names_a_miss(fits):
    assert list(cells(pe.table(fits, keep=["g[T.c]", "x"], stats=["aic"])))[1:3] == ["g[T.c]", "x"]
    with pytest.raises(pe.EconError, match="No term matches 'xx'"):
        pe.table(fits, keep="xx")
    with pytest.raises(pe.EconError, match="Did you mean 'r2'"):
        pe.table(fits, stats=["R2"])


@pytest.mark.parametrize(
    ("format", "escaped"),
    [
        ("markdown", r"a\_b &amp; &lt;i&gt;c&lt;/i&gt; \| \$5% {\\x}"),
        (
            "latex",
            r"a\_b \& \textless{}i\textgreater{}c\textless{}/i\textgreater{} \textbar{} \$5\% \{\textbackslash{}x\}",
        ),
        ("html", r"a_b &amp; &lt;i&gt;c&lt;/i&gt; | $5% {\x}"),
    ],
)
def test_names_are_escaped_wherever_they_appear(fits, format, escaped):
    text = pe.table({NAME: fits[1]}, format=format, title=NAME, labels={"y": NAME, "id": NAME, "state": NAME})
    assert text.count(escaped) >= 6
    assert "<i>" not in text


def test_fits_by_group_and_without_errors_fit_in_a_table(panel):
    assert pe.table(panel.econ.reg("y ~ x", by="h")).splitlines()[1].split() == ["u", "v"]
    assert "Estimator" in pe.table(panel.econ.reg("y ~ x"), panel.econ.lasso("y ~ x", penalty=0.1))


def test_maketables_reads_a_fit(fits):
    frame = maketables.ETable(fits, model_stats=["N", "se_type"]).df
    text = frame.to_string()
    for part in (f"{fits[1].coef['x']:.3f}", f"({fits[1].se['x']:.3f})", "by state", str(fits[0].nobs), "id"):
        assert part in text


def test_coefplot_draws_the_intervals(fits):
    chart = pe.coefplot(fits, keep="x", level=0.9)
    chart.to_dict()
    close(chart.data["conf_low"], [fit.tidy(0.9).filter(term="x")["conf_low"].item() for fit in fits])


def test_an_event_study_shows_its_base_at_zero(panel):
    fit = panel.with_columns(since=pl.col("t") - 2004).econ.reg("y ~ i(since, ref=-1) | id")
    rows = fit.plot().data.sort("period")
    assert rows["period"].to_list() == list(range(-4, 4))
    close(rows["estimate"], np.insert(list(fit.coef.values()), 3, 0))


def test_residuals_are_binned_in_the_engine(econ, panel):
    fit = econ(panel).reg("y ~ x | id", weights="f", weights_type="frequency")
    chart = fit.plot("residuals")
    chart.to_dict()
    bars = chart.hconcat[1].data
    residuals = panel.econ.reg("y ~ x | id", weights="f").augment().collect()["resid"]
    close(bars["rows"], np.histogram(residuals, 40, weights=panel["f"])[0])


def test_paths_and_curves(panel):
    lasso = panel.econ.lasso("y ~ x + z + g", seed=1)
    assert "cv_error" in str(lasso.plot().to_dict())
    curve = panel.rename({"x": "a.b"}).econ.kernreg("y ~ a.b", points=9)
    close(pe.curveplot(curve).data.select("x", "y", "conf_low"), curve.select("a.b", "fit", "conf_low"))
    assert panel.econ.partial_linear("y ~ x", smooth="z").plot("curve").data.height == 100


def test_a_missing_extra_gives_the_install_command(fits, monkeypatch):
    monkeypatch.setitem(sys.modules, "altair", None)
    monkeypatch.setitem(sys.modules, "great_tables", None)
    with pytest.raises(pe.EconError, match=r'pip install "polars-econ\[plot\]"'):
        fits[0].plot()
    with pytest.raises(pe.EconError, match=r'pip install "polars-econ\[tables\]"'):
        pe.table(fits, format="html")


@pytest.mark.parametrize(
    "fit",
    [
        lambda on, formula: on.panel(formula, "id", "t", model="fd"),
        lambda on, formula: on.panel(formula, "id", "t", model="fd").restrict("x = 1"),
        lambda on, formula: on.panel(formula, "id", "t", model="between"),
        lambda on, formula: on.reg(formula, by="h")["u"],
        lambda on, formula: on.partial_linear(formula, smooth="z"),
        lambda on, formula: pe.joint({"a": on.reg(formula)}),
    ],
)
def test_event_studies_show_the_base_level(panel, fit):
    rows = fit(panel.econ, "y ~ x + i(f, ref=2)").plot("event_study").data
    assert sorted(rows["period"]) == [1, 2, 3]
    assert rows.filter(period=2)["estimate"].item() == 0


@pytest.mark.parametrize("nothing", [None, False, 0.0, "", []])
def test_any_empty_value_turns_stars_and_labels_off(panel, nothing):
    fit = panel.econ.reg("y ~ x")
    text = str(pe.table(fit, stars=nothing, labels=nothing))
    assert text == str(pe.table(fit, stars=False))
    assert text != str(pe.table(fit, stars=True))
