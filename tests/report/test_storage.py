import copy
import json
import os
import pickle
from pathlib import Path

import polars as pl
import pytest
from support import close, collected, recode, same_fit

import polars_econ as pe

FIXTURES = Path(__file__).parents[1] / "fixtures"


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return pe.load(tmp_path / "fit.json")


def test_a_loaded_fit_prints_tests_and_predicts(econ, panel, tmp_path):
    fit = econ(panel).reg("y ~ lag(x) + g * log(w) | id + t^h", entity="id", time="t", cluster=["id", "firm"])
    loaded = reloaded(fit, tmp_path)
    assert str(loaded) == str(fit)
    assert loaded.wald("lag(x) = 0", "g[T.b]") == fit.wald("lag(x) = 0", "g[T.b]")
    close(collected(loaded.augment(panel))["resid"], collected(fit.augment())["resid"], atol=1e-12, equal_nan=True)
    close(loaded.fixef()["id"], fit.fixef()["id"], atol=1e-12)
    assert str(reloaded(loaded, tmp_path)) == str(fit)
    for needs_rows in (
        loaded.predict,
        loaded.augment,
        loaded.scores,
        loaded.test.white,
        lambda: loaded.with_vcov("HC1"),
    ):
        with pytest.raises(pe.EconError, match="loaded fit has no data"):
            needs_rows()


@pytest.mark.parametrize("kind", list(recode(pl.col("id"))))
def test_keys_of_any_type_survive(panel, tmp_path, kind):
    frame = panel.with_columns(recode(pl.col(key))[kind].alias(key) for key in ("id", "state", "f"))
    fit = frame.econ.reg("y ~ x + C(f) | id")
    close(collected(reloaded(fit, tmp_path).predict(frame)), collected(fit.predict()))


def test_polars_expressions_are_stored_as_arithmetic_or_not_at_all(panel, tmp_path):
    fit = panel.econ.reg("y", x=[(pl.col("w").log() * 2).alias("$float")])
    close(collected(reloaded(fit, tmp_path).predict(panel)), collected(fit.predict()))
    fit = panel.econ.reg("y", x=[pl.col("w").rank()])
    same_fit(reloaded(fit, tmp_path), fit)
    with pytest.raises(pe.EconError, match="'w' is a Polars expression"):
        reloaded(fit, tmp_path).predict(panel)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("version-1-*.json")), ids=lambda path: path.stem)
def test_version_1_files_open_whole(path):
    """Each file is a saved fit on Grunfeld's data; `expected.json` has what it gave before it was saved."""
    expected = json.loads((FIXTURES / "expected.json").read_text())[path.stem]
    fit = pe.load(path)
    assert (fit.terms, fit.nobs) == (expected["terms"], expected["nobs"])
    close(fit.tidy().select("estimate", "std_error", "p_value"), expected["tidy"], 1e-9)
    new = pl.read_csv(Path(__file__).parents[2] / "examples/data/Grunfeld.csv")
    close(fit.predict(new).collect()["fitted"][1::20], expected["fitted"], 1e-9)


GRUNFELD = pl.read_csv(Path(__file__).parents[2] / "examples/data/Grunfeld.csv")
OBSERVED = {"entity": "firm", "time": "year", "every": "observed"}
SAME_PARITY = pl.col("firm") % 2 == pl.col("year") % 2


@pytest.mark.parametrize(
    ("name", "rows", "formula", "keywords", "message"),
    [
        ("collinear", GRUNFELD, "inv ~ value", {}, "dropped as collinear"),
        ("disconnected", GRUNFELD.filter(SAME_PARITY), "inv ~ value | firm + year", {}, "not all connected"),
        ("observed", GRUNFELD, "inv ~ lag(value)", OBSERVED, "new data's own times"),
    ],
)
def test_version_1_files_predict_and_say_what_they_cannot_check(name, rows, formula, keywords, message):
    loaded, fit = pe.load(FIXTURES / f"unchecked-1-{name}.json"), rows.econ.reg(formula, **keywords)
    same_fit(loaded, fit)
    with pytest.warns(pe.EconWarning, match=f"earlier release.*{message}"):
        close(loaded.predict(rows).collect(), fit.predict().collect(), equal_nan=True)


def test_a_version_2_file_knows_its_times_and_what_is_identified():
    """Saved from 'inv ~ lag(value) | firm + year' on the rows of the same parity, with every="observed"."""
    rows = GRUNFELD.with_columns(inv=pl.when(SAME_PARITY).then("inv"))
    new = pl.DataFrame({"firm": 1, "year": [1936, 1937, 1938, 1941], "value": 1.0})
    fitted = pe.load(FIXTURES / "version-2-sets.json").predict(new).collect()["fitted"]
    assert fitted.is_null().to_list() == [True, False, True, True]
    close(fitted[1], rows.econ.reg("inv ~ lag(value) | firm + year", **OBSERVED).predict(new).collect()["fitted"][1])


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_results_survive_copying_and_pickling(econ, panel, copied):
    fit = econ(panel).reg("y ~ x + g | id", cluster="state")
    assert str(copied(fit)) == str(copied(copied(fit))) == str(fit)
    close(collected(copied(fit).predict(panel)), collected(fit.predict()))
    for test in (fit.wald(), fit.test.wild_bootstrap("x"), fit.test.jarque_bera()):
        assert copied(test) == test
    with pytest.warns(pe.EconWarning, match="1 of 3 groups"):
        fits = econ(pl.concat([panel, panel.head(1).with_columns(h=pl.lit("tiny"))])).reg("y ~ x", by="h")
    again = copied(fits)
    assert list(again) == ["u", "v"]
    assert again.tidy().equals(fits.tidy())
    assert again.glance().equals(fits.glance())
    close(collected(again["v"].predict(panel)), collected(fits["v"].predict(panel)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"nobs": 2', '"nobs": 3'), "damaged"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "version 3, which is newer"),
    ],
)
def test_a_damaged_or_newer_file(panel, tmp_path, damage, message):
    path = tmp_path / "fit.json"
    panel.econ.reg("y ~ x").save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(pe.EconError, match=message):
        pe.load(path)


def test_a_failed_save_keeps_the_earlier_file(panel, tmp_path, monkeypatch):
    first = reloaded(panel.econ.reg("y ~ x"), tmp_path)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(pe.EconError, match="No space left"):
        panel.econ.reg("y ~ z").save(tmp_path / "fit.json")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]
    same_fit(pe.load(tmp_path / "fit.json"), first)
