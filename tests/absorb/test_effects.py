import numpy as np
import polars as pl
import pyfixest
import pytest
from support import Dense, close, collected, make_panel, same_fit, values

import polars_econ as pe
from polars_econ.absorb import minor_effects
from polars_econ.aggregate import strips


@pytest.fixture(params=["direct", "formed", "implicit"])
def solver(request, monkeypatch):
    """Sends small data down the paths that large effects take."""
    if request.param != "direct":
        monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 0)
        monkeypatch.setattr(minor_effects, "_DIRECT_BESIDE_SPARSE", 8)
    if request.param == "implicit":
        monkeypatch.setattr(strips, "_SMALL_FILL", 0)
        monkeypatch.setattr(strips, "_FILL_ALLOWED", 0)


@pytest.mark.parametrize("effects", ["id", "id + firm", "t + id + firm", "id + firm + g^h + h^state"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_effects_equal_dummies(econ, panel, solver, effects, weights):
    fit = econ(panel).reg(f"y ~ x + z | {effects}", weights=weights, vcov="HC0")
    dense = Dense(panel, "y", ["x", "z"], effects.split(" + "), weights)
    close(values(fit.coef), dense.coef)
    close(fit.vcov, dense.sandwich(np.eye(dense.n)), 1e-7)
    close(fit.stats["r2_within"], 1 - dense.w @ dense.resid**2 / (dense.w @ dense.y**2))
    close(collected(fit.augment())["resid"], dense.resid, atol=1e-7)
    if effects.count("+") < 3:
        assert fit.df_resid == dense.n - dense.k


def test_redundant_levels_do_not_count(econ, panel, solver):
    islands = panel.with_columns(firm=pl.col("firm") + 100 * (pl.col("id") % 2))
    for effects in (["id", "firm"], ["id", "state"], ["id", "t", "firm"]):
        fit = econ(islands).reg("y", x="x", absorb=effects, singletons="keep")
        close(fit.vcov, Dense(islands, "y", ["x"], effects).iid())


def test_age_period_and_cohort_lose_one_more_level(econ, panel):
    frame = panel.with_columns(age=pl.col("t") - pl.col("state"))
    fit = econ(frame).reg("y ~ x | id + t + age", singletons="keep")
    close(fit.vcov, Dense(frame, "y", ["x"], ["id", "t", "age"]).iid())


def test_singletons_are_dropped_until_none_is_left(econ, panel):
    # A chain: dropping the last row leaves the one before it alone, and so on.
    chain = panel.head(7).with_columns(
        id=pl.Series([0, 900, 900, 901, 901, 902, 902]), firm=pl.Series([90, 90, 91, 91, 92, 92, 93])
    )
    frame = pl.concat([panel, chain])
    fit = econ(frame).reg("y ~ x + g | id + firm", cluster="id")
    assert fit.dropped == {"singleton": 7}
    same_fit(fit, panel.econ.reg("y ~ x + g | id + firm", cluster="id"))
    assert econ(frame).reg("y ~ x | id + firm", singletons="keep").nobs == frame.height


def test_a_row_made_a_singleton_by_a_missing_value_is_dropped(econ, panel):
    pair = panel.head(2).with_columns(id=pl.lit(900, pl.Int64), x=pl.Series([1.0, None]))
    fit = econ(pl.concat([panel, pair])).reg("y ~ x | id")
    assert fit.dropped == {"missing": 1, "singleton": 1}
    same_fit(fit, panel.econ.reg("y ~ x | id"))


def test_absorbed_regressors_are_named(econ, panel, solver):
    frame = panel.with_columns(fixed=pl.col("id").sqrt() + 1e4, both=pl.col("id").sin() + pl.col("firm").cos())
    with pytest.warns(pe.EconWarning, match="absorbed effects"):
        fit = econ(frame).reg("y ~ fixed + x + both | id + firm", cluster="id")
    assert fit.collinear == ["fixed", "both"]
    same_fit(fit, panel.econ.reg("y ~ x | id + firm", cluster="id"), 1e-7)
    close(collected(fit.augment())["resid"], Dense(panel, "y", ["x"], ["id", "firm"]).resid, atol=1e-7)


def test_effects_alone(econ, panel):
    fit = econ(panel).reg("y ~ 1 | g", cluster="id")
    assert (fit.terms, fit.tidy().height, fit.df_resid) == ([], 0, panel.height - 3)
    close(fit.fixef()["g"]["effect"], panel.group_by("g").agg(pl.col("y").mean()).sort("g")["y"])
    assert "no terms" in str(fit)


def test_fixef_adds_up_to_the_fit(econ, panel, solver):
    fit = econ(panel).reg("y ~ x | id + firm + g^h")
    rows = collected(fit.augment())
    total = rows["x"] * fit.coef["x"]
    for name, effect in fit.fixef().items():
        total += rows.join(effect, on=name.split("^"), maintain_order="left")["effect"]
    close(total, rows["fitted"], atol=1e-10)
    assert fit.fixef()["firm"]["effect"][0] == 0


def test_a_thin_chain_of_firms_converges(econ, monkeypatch):
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 0)
    rng = np.random.default_rng(3)
    worker = np.repeat(np.arange(400), 3)
    firm = worker // 2 + np.tile([0, 0, 1], 400)
    x = rng.normal(size=1200) + firm / 10
    frame = pl.DataFrame({"worker": worker, "firm": firm, "x": x, "y": x + firm**2 / 100 + rng.normal(size=1200)})
    fit, dense = econ(frame).reg("y ~ x | worker + firm", vcov="HC1"), Dense(frame, "y", ["x"], ["worker", "firm"])
    close(values(fit.coef), dense.coef)
    close(fit.vcov, dense.sandwich(np.eye(1200)) * 1200 / (1200 - dense.k))


@pytest.mark.parametrize("cluster", ["id", "state", "firm", "id + t"])
def test_clustered_errors_match_pyfixest(econ, cluster):
    frame = make_panel(4, entities=60)
    peer = pyfixest.feols("y ~ x + z | id + t", frame.to_pandas(), vcov={"CRV1": cluster}, weights="w")
    fit = econ(frame).reg("y ~ x + z | id + t", cluster=cluster.split(" + "), weights="w")
    close(values(fit.se), peer.se(), 1e-6)
    close(values(fit.p), peer.pvalue(), 1e-4, atol=1e-12)


def test_demean_is_exact_for_several_effects(econ, panel):
    frame = pl.concat([panel, panel.head(1).with_columns(x=pl.lit(None, pl.Float64))])
    result = collected(econ(frame).demean(["y", "x"], by=["id", "firm"], weights="w"))
    dense = Dense(panel, "y", ["x"], ["id", "firm"], "w")
    close(result[:-1].select("y", "x"), np.column_stack([dense.y, dense.x]), atol=1e-10)
    assert result.columns == frame.columns
    assert result["y"][-1] is None


def test_a_chain_of_thousands_of_firms_equals_its_exact_solution():
    # Each pair of neighbouring firms is linked by one mover, so the firms explain nothing but those moves.
    rng = np.random.default_rng(4)
    worker, late = np.repeat(np.arange(24_000), 10), np.tile(np.arange(10) >= 5, 24_000)
    moved = (worker % 4 == 0) & late
    x = rng.normal(size=len(worker))
    y = x + np.tile(np.arange(10.0), 24_000) + rng.normal(size=len(worker))
    frame = pl.DataFrame({"worker": worker, "firm": worker // 4 + moved, "moved": moved, "x": x, "y": y})
    same_fit(frame.econ.reg("y ~ x | worker + firm", vcov="HC1"), frame.econ.reg("y ~ x | worker^moved", vcov="HC1"))
