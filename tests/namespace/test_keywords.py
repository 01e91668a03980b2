"""Keywords are never idle, other tools' names lead to ours, and impossible requests are refused before the work."""

import inspect
import re

import numpy as np
import polars as pl
import pytest
from support import same_fit

import polars_econ as pe


def test_clusters_and_effects_may_be_joined_by_plus(econ, panel):
    expected = econ(panel).reg("y ~ x", cluster=["id", "t"])
    same_fit(econ(panel).reg("y ~ x", cluster="id+t"), expected)
    plain = econ(panel).reg("y ~ x")
    same_fit(plain.with_vcov(pe.Cluster("id + t")), expected)
    same_fit(pe.joint({"a": plain}, cluster="id + t"), pe.joint({"a": plain}, cluster=["id", "t"]))
    same_fit(econ(panel).reg("y", x="x", absorb="id + t"), econ(panel).reg("y ~ x | id + t"))


def test_a_column_may_have_a_plus_in_its_name(panel):
    renamed = panel.rename({"state": "id+t"})
    same_fit(renamed.econ.reg("y ~ x", cluster="id+t"), panel.econ.reg("y ~ x", cluster="state"))


@pytest.mark.parametrize("every", ["banana", "1mo", 0, -1])
@pytest.mark.parametrize(("method", "keywords"), [("reg", {}), ("reg", {"by": "h"}), ("kernreg", {})])
def test_a_step_that_cannot_be_used_is_flagged(panel, method, keywords, every):
    with pytest.warns(pe.EconWarning, match="every="):
        getattr(panel.econ, method)("y ~ x", time="t", every=every, **keywords)


def test_a_level_needs_an_interval(panel):
    with pytest.warns(pe.EconWarning, match="interval="):
        panel.econ.reg("y ~ x").predict(level=0.9)


@pytest.mark.parametrize(
    ("keywords", "ours"),
    [
        ({"vcov": {"CRV1": "id"}}, "cluster='id'"),
        ({"vcov": "~id"}, "cluster='id'"),
        ({"vcov": "NW"}, "pe.HAC(lags"),
        ({"cluster": "~id"}, "the name alone"),
        ({"cluster": "id#t"}, "'id^t'"),
        ({"by": "g + h"}, "['g', 'h']"),
        ({"cov_type": "HC1"}, "vcov="),
        ({"split": "g"}, "by="),
    ],
    ids=str,
)
def test_another_tools_keyword_names_ours(panel, keywords, ours):
    with pytest.raises(pe.EconError, match=re.escape(ours)):
        panel.econ.reg("y ~ x", **keywords)


def test_another_tools_attribute_names_ours(panel):
    with pytest.raises(AttributeError, match=r"reg\(\)"):
        panel.econ.feols("y ~ x")
    with pytest.raises(AttributeError, match=r"fit\.coef"):
        panel.econ.reg("y ~ x").params  # noqa: B018


def test_impossible_models_are_refused_before_their_sums():
    names = [f"x{i}" for i in range(600)]
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(20, 601)), ["y", *names]).with_row_index("t")
    with pytest.raises(pe.EconError, match="or lasso"):
        frame.econ.reg("y ~ .")
    with pytest.raises(pe.EconError, match="fewer lags"):
        frame.econ.reg(f"y ~ lag(x0, {list(range(1900))})", time="t")
    with pytest.raises(pe.EconError, match="limit is 100"):
        frame.econ.reg("y", x="t", absorb=names)
    with pytest.raises(pe.EconError, match="2,000 conditions"):
        frame.econ.gmm([f"{name} - a" for name in names[:50]], {"a": 0}, names[50:100])
    with pytest.raises(pe.EconError, match="at most 1,000,000"):
        frame.econ.kde("y", points=1_000_001)


def test_a_signature_lists_the_shared_keywords_that_apply(panel):
    assert {"formula", "by", "vcov", "weights", "engine"} <= set(inspect.signature(panel.econ.reg).parameters)
    assert not {"weights", "singletons"} & set(inspect.signature(panel.econ.gls).parameters)


def test_the_defaults_in_a_signature_are_those_in_force(panel):
    arguments = inspect.signature(panel.econ.reg).bind("y ~ x | id")
    arguments.apply_defaults()
    same_fit(panel.econ.reg(*arguments.args, **arguments.kwargs), panel.econ.reg("y ~ x | id"))


def test_every_public_method_says_what_it_returns_and_has_an_example(panel):
    owners = [pe.Econ, pe.Fit, type(panel.econ.reg("y ~ x").test), type(pl.col("x").econ)]
    for owner in [pe, *owners]:
        for name, function in inspect.getmembers(owner, inspect.isfunction):
            if not name.startswith("_"):
                assert ">>>" in function.__doc__, name
                assert "Returns\n" in function.__doc__ or function.__annotations__["return"] == "None", name
