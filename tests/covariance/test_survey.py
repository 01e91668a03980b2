"""Design-based errors against the dense formula."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import close

import polars_econ as pe

DESIGN = pe.Survey("stratum", "psu", "fpc")


@pytest.fixture(scope="module")
def survey():
    """Four strata, whose PSUs share labels. One PSU has no outcomes, and other rows lack theirs."""
    rng = np.random.default_rng(3)
    unit = np.repeat(np.arange(24), 10)
    x, noise = rng.normal(size=(2, 240))
    y = x + noise + rng.normal(size=24)[unit] + unit // 6
    columns = {
        "stratum": np.array(list("abcd"))[unit // 6],
        "psu": unit % 6,
        "fpc": np.array([0.25, 400, 0, 1])[unit // 6],
        "x": x,
        "y": np.where((unit == 4) | (rng.random(240) < 0.1), np.nan, y),
        "w": rng.integers(1, 4, 240),
        "g": rng.choice(["u", "v"], 240),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def by_hand(frame, design, weights=None, x=None):
    x = np.column_stack([np.ones(frame.height), frame["x"]]) if x is None else x
    y = frame["y"].fill_null(0).to_numpy()
    weighted = x * (frame["y"].is_not_null().cast(float) * (frame[weights] if weights else 1)).to_numpy()[:, None]
    influence = weighted @ np.linalg.inv(weighted.T @ x)
    scores = influence * (y - x @ influence.T @ y)[:, None]
    strata = frame[design.strata].to_numpy() if design.strata else np.zeros(len(y))
    psus = frame[design.psu].to_numpy() if design.psu else np.arange(len(y))
    vcov = 0
    for rows in (strata == stratum for stratum in np.unique(strata)):
        sums = np.array([scores[rows & (psus == psu)].sum(axis=0) for psu in np.unique(psus[rows])])
        fpc = frame[design.fpc].to_numpy()[rows][0] if design.fpc else 0
        if fpc != 1:
            vcov += (1 - (fpc if fpc < 1 else len(sums) / fpc)) * len(sums) * np.cov(sums.T)
    return vcov


@pytest.mark.parametrize("design", [DESIGN, pe.Survey("stratum", fpc="fpc"), pe.Survey(psu="psu"), pe.Survey()])
def test_units_are_counted_before_rows_are_dropped(econ, survey, design):
    close(econ(survey).reg("y ~ x", weights="w", vcov=design).vcov, by_hand(survey, design, "w"))


def test_degrees_of_freedom_count_the_samples_units(survey):
    fit = survey.econ.reg("y ~ x").with_vcov(DESIGN)
    close(fit.p["x"], 2 * stats.t.sf(abs(fit.coef["x"]) / by_hand(survey, DESIGN)[1, 1] ** 0.5, 23 - 4))


def test_effects_and_groups(econ, survey):
    x = np.column_stack([survey["x"], survey["g"].to_dummies()])
    close(econ(survey).reg("y ~ x | g", vcov=DESIGN).vcov, by_hand(survey, DESIGN, x=x)[:1, :1])
    close(econ(survey).reg("y ~ x", by="g", vcov=DESIGN)["v"].vcov, by_hand(survey.filter(g="v"), DESIGN))


@pytest.mark.parametrize("design", [DESIGN, pe.Survey("stratum", fpc="fpc")])
def test_frequencies_are_repeated_rows(survey, design):
    frame = survey.with_columns(w=pl.col("w") * (pl.col("psu") != 2))
    repeated = frame.select(pl.all().gather(np.repeat(np.arange(frame.height), frame["w"])))
    close(frame.econ.reg("y ~ x", weights="w", weights_type="frequency", vcov=design).vcov, by_hand(repeated, design))


def test_a_lone_psu_needs_to_be_certain(econ, survey):
    certain = survey.filter((pl.col("stratum") != "d") | (pl.col("psu") == 0))
    close(econ(certain).reg("y ~ x", vcov=DESIGN).vcov, by_hand(certain, DESIGN))
    with pytest.raises(pe.EconError, match=r"only one PSU.*stratum 'd' of 'stratum'"):
        econ(certain).reg("y ~ x", vcov=pe.Survey("stratum", "psu"))


@pytest.mark.parametrize(
    ("fpc", "message"), [(-0.1, "negative"), (pl.col("w"), "not constant"), (5, "less than"), (pl.col("g"), "text")]
)
def test_a_bad_fpc(survey, fpc, message):
    with pytest.raises(pe.EconError, match=message):
        survey.with_columns(fpc=fpc).econ.reg("y ~ x", vcov=DESIGN)


def test_it_is_saved_and_shown(survey, tmp_path):
    survey.econ.reg("y ~ x", vcov=DESIGN).save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    close(loaded.vcov, by_hand(survey, DESIGN))
    assert "strata: stratum (4), PSUs: psu (23), fpc: fpc" in " ".join(str(loaded).split())
    assert "survey (psu)" in str(pe.table([loaded]))
