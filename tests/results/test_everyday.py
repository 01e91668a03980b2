"""Small calls that every analysis makes."""

import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import close, values

import polars_econ as pe


def test_confint_against_statsmodels(panel):
    intervals = panel.econ.reg("y ~ x + g").confint(0.9)
    close(values(intervals), smf.ols("y ~ x + g", panel.to_pandas()).fit().conf_int(0.1).loc[list(intervals)])
    with pytest.raises(pe.EconError, match="no standard errors"):
        panel.econ.ridge("y ~ x", 0.1).confint()


def test_a_pattern_tests_the_terms_that_it_finds(panel):
    fit = panel.econ.reg("y ~ x * g + poly(z, 2)", cluster="id")
    assert fit.wald(pattern="^x:").statistic == pytest.approx(fit.wald("x:g[T.b]", "x:g[T.c]").statistic)
    assert fit.wald(pattern="poly").p_value == pytest.approx(fit.wald("poly(z, 2)").p_value)
    for pattern, message in [("q", "matches no term"), ("g[", "not a regular expression"), (3, "not a regular")]:
        with pytest.raises(pe.EconError, match=message):
            fit.wald(pattern=pattern)
    with pytest.raises(pe.EconError, match="either"):
        fit.wald("x", pattern="g")


@pytest.mark.parametrize(
    ("method", "model", "keywords"),
    [
        ("reg", "y ~ 0 + x + z {}", {"weights": "w"}),
        ("reg", "y ~ 0 {}", {"vcov": "HC1"}),
        ("reg", "y ~ 0 + x + z {}", {"weights": "f", "weights_type": "frequency", "vcov": "HC1"}),
        ("reg", "y ~ 0 + x + z {}", {"weights": "w", "vcov": "HC3"}),
        ("reg", "y ~ 0 + x + z {}", {"weights": "w", "cluster": "id"}),
        ("iv", "y ~ 0 {} | x ~ z + w", {"cluster": "t"}),
        ("poisson", "f ~ 0 + x {}", {}),
        ("probit", "I(y > 2) ~ 0 + x {}", {"cluster": "id"}),
    ],
)
def test_the_errors_of_effects_are_those_of_dummies(econ, panel, method, model, keywords):
    panel = panel.with_columns(key=pl.format("k{}", "firm"))
    effects = getattr(econ(panel), method)(model.format("| key").replace("0 +", "").replace("0", "1"), **keywords)
    dummies = getattr(panel.econ, method)(model.format("+ key"), **keywords)
    frame = effects.fixef(se=True)["key"]
    terms = [f"key[{key}]" for key in frame["key"]]
    close(frame["effect"], values(dummies.coef, terms), 1e-7)
    close(frame["std_error"], values(dummies.se, terms), 1e-6)


@pytest.mark.parametrize(
    ("formula", "vcov", "message"),
    [
        ("y ~ x | id + t", "iid", "one absorbed effect"),
        ("y ~ x | id", pe.Cluster("state"), "lies within one cluster"),
        ("y ~ x | id", pe.Cluster("t", "firm"), "one cluster column"),
        ("y ~ x | id[[z]]", "iid", "varying slopes"),
    ],
)
def test_other_errors_of_effects_are_refused(panel, formula, vcov, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.reg(formula, vcov=vcov).fixef(se=True)


def test_a_level_in_one_cluster_has_no_error(panel):
    fit = panel.with_columns(c=pl.when(id=0).then(0).otherwise("t")).econ.reg("y ~ x | id", cluster="c")
    with pytest.warns(pe.EconWarning, match="1 levels of 'id'"):
        assert fit.fixef(se=True)["id"].filter(pl.col("std_error").is_null())["id"].to_list() == [0]


def test_a_brief_explanation_lists_each_step_once(econ, panel):
    fit = econ(panel).poisson("f ~ x + g | id + t").with_vcov(cluster="id")
    _, *steps, total = (line.rsplit(maxsplit=2) for line in fit.explain(brief=True).splitlines())
    assert len(steps) < 12
    assert sum(int(step[1]) for step in steps) == int(total[1]) > 0
    newton = next(name for name, *_ in steps if "Newton" in name)
    assert int(newton.split()[-1]) == fit.stats["iterations"] - 1


def test_collect_takes_any_engines_frame(econ, panel):
    close(pe.collect(econ(panel).reg("y ~ x").predict()), panel.econ.reg("y ~ x").predict().collect())
    assert pe.collect(panel) is panel
    with pytest.raises(pe.EconError, match="dict"):
        pe.collect({})


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("params", "coef"),
        ("bse", "se"),
        ("pvalues", "p"),
        ("conf_int", "confint"),
        ("resid", "augment"),
        ("coeftable", "tidy"),
    ],
)
def test_other_libraries_attributes_lead_to_ours(panel, theirs, ours):
    with pytest.raises(AttributeError, match=rf"Use fit\.{ours}\b"):
        getattr(panel.econ.reg("y ~ x"), theirs)


@pytest.fixture(scope="module")
def study(panel):
    since = pl.when(pl.col("state") < 5).then(pl.col("t") - 2002 - pl.col("state")).otherwise(-1000)
    return panel.with_columns(since=since).econ.reg("y ~ i(since, ref=[-1, -1000]) + i(f, x, ref=1) | id + t")


def test_an_event_study_shows_one_series_without_a_far_base(study):
    assert study.plot().data["series"].n_unique() == 2
    points = study.plot("event_study", term="since").data.sort("period")
    assert points["period"].to_list() == list(range(-6, 6))
    assert points.filter(period=-1)["estimate"].item() == 0
    assert sorted(study.plot(term="i(since, ref=-1)", window=(-2, 1)).data["period"]) == [-2, -1, 0, 1]
    assert study.plot(term="f:x").data.height == 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"term": "z"}, "Choose from 'since', 'f:x'"),
        ({"window": (3, 1)}, "first and last"),
        ({"window": (50, 60)}, "from -6 to 5"),
        ({"kind": "residuals", "window": (0, 1)}, "is for plot"),
    ],
)
def test_an_event_study_refuses_what_it_cannot_show(study, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        study.plot(**keywords)


def test_the_chart_of_margins_holds_their_values(panel):
    fit = panel.econ.reg("y ~ x * z * h")
    asked = {"at": {"z": [-1, 0, 1]}, "by": "g"}
    chart = fit.plot("margins", term="x", **asked)
    expected = fit.margins(**asked).filter(term="x")
    assert chart.data.select("x", "series", "estimate").rows() == expected.select("z", "g", "estimate").rows()
    assert "facet" in chart.to_dict()
    assert fit.plot("margins").data["term"].to_list() == ["x", "z", "h[T.v]"]
