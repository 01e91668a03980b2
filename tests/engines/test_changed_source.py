"""After its source has changed, a fit either raises or answers as it did before. It never mixes the two."""

import pickle
import warnings

import duckdb
import polars as pl
import pytest
from support import collected
from test_every_estimator import CALLS, fit_or_refusal, rows  # noqa: F401

import polars_econ as pe


def rounded(frame):
    return frame.select(pl.selectors.float().round_sig_figs(6)).rows()


def later_calls(new):
    plain_tests = (
        "white breusch_pagan reset jarque_bera durbin_watson weak_iv wu_hausman anderson_rubin sargan hansen_j "
        "overidentification information_matrix effects mundlak wooldridge"
    )
    return {
        "predict": lambda fit: rounded(collected(fit.predict())),
        "predict new": lambda fit: rounded(collected(fit.predict(new))),
        "augment": lambda fit: rounded(collected(fit.augment())),
        "pickle": lambda fit: rounded(collected(pickle.loads(pickle.dumps(fit)).predict(new))),
        "scores": lambda fit: rounded(collected(fit.scores())),
        "fixef": lambda fit: [rounded(frame) for frame in fit.fixef().values()],
        "margins": lambda fit: rounded(fit.margins()),
        "curve": lambda fit: rounded(fit.curve(3)),
        "vif": lambda fit: [round(value, 6) for value in fit.vif().values()],
        "moulton": lambda fit: [round(value, 6) for value in fit.moulton("pair").values()],
        "restrict": lambda fit: rounded(fit.restrict("x = 1").tidy()),
        "first_stages": lambda fit: [rounded(stage.tidy()) for stage in fit.first_stages().values()],
        "hc1": lambda fit: rounded(fit.with_vcov("HC1").tidy()),
        "cluster": lambda fit: rounded(fit.with_vcov(cluster="pair").tidy()),
        "cr2": lambda fit: rounded(fit.with_vcov(pe.Cluster("pair", kind="CR2")).tidy()),
        "hac": lambda fit: rounded(fit.with_vcov(pe.HAC(1, "t", "id")).tidy()),
        "ljung_box": lambda fit: repr(fit.test.ljung_box(1)),
        "ar": lambda fit: repr(fit.test.ar(1)),
        **{name: lambda fit, name=name: repr(getattr(fit.test, name)()) for name in plain_tests.split()},
    }


def answers(fit, calls):
    found = {}
    for name, call in calls.items():
        try:
            with warnings.catch_warnings(action="ignore", category=pe.EconWarning):
                found[name] = call(fit)
        except pe.EconError:
            pass
    return found


@pytest.mark.parametrize("name", CALLS)
def test_every_later_call_of_every_estimator(rows, name, tmp_path):  # noqa: F811
    path, calls = tmp_path / "rows.parquet", later_calls(rows)
    rows.write_parquet(path)
    fit = fit_or_refusal(pl.scan_parquet(path).econ, name)
    rows.with_columns(pl.col("x").reverse()).write_parquet(path)
    after = answers(fit, calls)
    assert not {"predict", "augment", "scores"} & set(after)
    before = answers(fit_or_refusal(rows.econ, name), {name: calls[name] for name in after})
    assert after == before


CHANGES = {
    "a value": "UPDATE p SET y = y + 1 WHERE id = 1 AND t = 2001",
    "a level": "UPDATE p SET g = 'a' WHERE id = 1",
    "a weight": "UPDATE p SET w = 9 WHERE id = 1",
    "more rows": "INSERT INTO p FROM p LIMIT 1",
    "fewer rows": "DELETE FROM p WHERE id = 1",
    "a missing value": "UPDATE p SET x = NULL WHERE id = 1",
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("by", [None, "h"])
def test_every_change_to_a_table(panel, change, by):
    with duckdb.connect() as connection:
        connection.from_arrow(panel.to_arrow()).create("p")
        fit = pe.on(connection.table("p")).reg("y ~ x + g", weights="w", by=by)
        connection.execute(CHANGES[change])
        for call in (pe.Fit.predict, pe.Fit.augment, lambda fit: fit.with_vcov("HC1")):
            with pytest.raises(pe.EconError, match="different rows"):
                call(fit["u"] if by else fit)


def test_a_frame_whose_columns_were_moved_in_place(panel):
    frame = panel.select("y", "x", "z")
    fit = frame.econ.reg("y ~ x")
    frame.insert_column(2, panel["w"])
    with pytest.raises(pe.EconError, match="different rows"):
        fit.augment()
