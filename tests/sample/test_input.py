import itertools

import duckdb
import numpy as np
import polars as pl
import pytest
from support import close, collected, recode, same_fit

import polars_econ as pe


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | id + firm^h"])
@pytest.mark.parametrize("column", ["y", "x", "w", "state", "firm"])
def test_rows_without_a_finite_value_are_dropped(econ, panel, formula, column):
    bad = panel.head(4).with_columns(pl.Series(column, [None, np.nan, np.inf, -np.inf]))
    frame = pl.concat([panel.cast({column: pl.Float64}), bad])
    fit = econ(frame).reg(formula, weights="w", cluster=["state", "firm"])
    clean = panel.econ.reg(formula, weights="w", cluster=["state", "firm"])
    same_fit(fit, clean)
    assert fit.dropped == ({"missing": 4} if column in ("state", "firm") else {"missing": 2, "infinite": 2})


def test_logs_of_zero_and_negatives_and_zero_weights_are_dropped(econ, panel):
    bad = panel.head(3).with_columns(f=pl.Series([0, -1, 1]), w=pl.Series([1.0, 1.0, 0.0]))
    fit = econ(pl.concat([panel, bad])).reg("y ~ log(f) + I(sqrt(f) > 1.5)", weights="w")
    assert fit.dropped == {"missing": 1, "infinite": 1, "zero_weight": 1}
    same_fit(fit, panel.econ.reg("y ~ log(f) + I(sqrt(f) > 1.5)", weights="w"))


def test_a_comparison_with_nan_is_missing(econ, panel):
    frame = pl.concat([panel, panel.head(1).with_columns(x=np.nan)])
    assert econ(frame).reg("y ~ I(x > 0)").dropped == {"missing": 1}


def test_narrow_types_are_widened_first(econ, panel):
    frame = panel.with_columns(
        a=(pl.col("x") * 1e8).cast(pl.Int32), b=(pl.col("z") * 1e8).cast(pl.Int32), c=pl.col("w").cast(pl.Float32),
        d=pl.col("x").sin().cast(pl.Decimal(12, 4)), e=pl.col("z") > 0, f=pl.col("f").cast(pl.UInt8) * 80,
    )  # fmt: skip
    formula = "y ~ a:b + I(a ** 2) + c + d + e + I(f * f) + I(-f)"
    same_fit(econ(frame).reg(formula), frame.cast(dict.fromkeys("abcdef", pl.Float64)).econ.reg(formula))


@pytest.mark.parametrize("kind", list(recode(pl.col("id"))))
def test_keys_of_any_type(econ, engine, panel, kind):
    if engine == "spark" and kind in ("nanoseconds", "unsigned", "categorical"):
        pytest.skip("Spark has no such type")
    frame = panel.with_columns(recode(pl.col(key))[kind].alias(key) for key in ("id", "firm", "state"))
    fit, expected = (source.reg("y ~ x | id + firm", cluster="state") for source in (econ(frame), panel.econ))
    same_fit(fit, expected)
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"])
    close(econ(frame).reg("y ~ x + C(firm)").se["x"], panel.econ.reg("y ~ x | firm").se["x"])


@pytest.mark.parametrize("cell", ["1,5", " 2.3", "NA", ".", "$1,200", "12%"])
@pytest.mark.parametrize("formula", ["y ~ price", "y ~ log(price)", "price ~ x"])
def test_numbers_read_as_text_never_become_dummies(econ, panel, cell, formula):
    frame = panel.with_columns(
        price=pl.when(pl.col("id") == 3).then(pl.lit(cell)).otherwise(pl.col("w").cast(pl.String))
    )
    with pytest.raises(pe.EconError, match=r"'price' is text.*cast") as error:
        econ(frame).reg(formula)
    assert repr(cell) in str(error.value)
    assert ("C(price)" in str(error.value)) == (formula == "y ~ price")


def test_numbers_as_text_can_be_asked_for_as_categories(econ, panel):
    same_fit(econ(panel.cast({"f": pl.String})).reg("y ~ C(f)"), panel.econ.reg("y ~ C(f)"))


@pytest.mark.parametrize(
    ("change", "formula", "keywords", "message"),
    [
        (lambda d: d.clear(), "y ~ x", {}, "no rows"),
        (lambda d: d.clear(), "y ~ x | id + t", {}, "no rows"),
        (lambda d: d.with_columns(x=pl.lit(None, pl.Float64)), "y ~ x | id", {}, "'x' has no usable value"),
        (lambda d: d.clear().cast(pl.String), "y ~ x", {}, "no values at all"),
        (lambda d: d, "y ~ x | id^t", {}, "singleton"),
        (lambda d: d.head(3), "y ~ x + z + w + f", {}, "3 observations for 5 terms"),
        (lambda d: d.with_columns(c=1), "y ~ x", {"cluster": "c"}, "'c' has only one cluster"),
        (lambda d: d.with_columns(y=0.1), "y ~ x", {}, "'y' is constant"),
        (lambda d: d, "I(id / 3) ~ x | id", {}, "constant within"),
        (lambda d: d, "y ~ z", {"weights": "x"}, "negative"),
        (lambda d: d, "y ~ z", {"weights": "w", "weights_type": "frequency"}, "not whole numbers"),
        (lambda d: d.with_columns(pl.col("x") * 1e200), "y ~ x", {}, "'x' are too large"),
        (lambda d: d.with_columns(pl.col("x") * 1e-200), "y ~ x | id", {}, "'x' are too small"),
        (lambda d: d.with_columns(pl.col("t").cast(pl.Date)), "y ~ t", {}, "'t' has type Date"),
        (
            lambda d: d.with_columns(g=pl.col("g") + pl.when(pl.col("x") > 0).then(pl.lit(" ")).otherwise(pl.lit(""))),
            "y ~ g",
            {},
            "padding",
        ),
        (lambda d: d, "y ~ x", {"vcov": "HC9"}, "HC1"),
        (lambda d: d, "y ~ x", {"vcov": "opg"}, "likelihoods"),
        (lambda d: d, "y ~ x", {"vcov": "HC1", "cluster": "id"}, "not both"),
        (lambda d: d, "y ~ x", {"clusters": "id"}, "Use cluster="),
        (lambda d: d, "y ~ x", {"weights_type": "frequency"}, "needs weights"),
    ],
)
def test_models_that_cannot_be_fitted_say_why(econ, panel, change, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        econ(change(panel)).reg(formula, **keywords)


def test_a_huge_category_is_refused_with_the_cure():
    frame = pl.DataFrame({"k": range(3000), "y": range(3000)})
    with pytest.raises(pe.EconError, match=r"Absorb it instead: 'y ~ x \| k'"):
        frame.econ.reg("y ~ C(k)")


def random_sources(panel, engine):
    sampled = panel.lazy().filter(pl.int_range(pl.len()).shuffle() < 200)
    shuffled = panel.lazy().with_columns(pl.col("x").shuffle())
    relation = duckdb.connect().from_arrow(panel.to_arrow()).filter("random() < 0.8")
    return [sampled, shuffled, relation] if engine == "duckdb" else [sampled, shuffled]


@pytest.mark.parametrize("keywords", [{}, {"cluster": "id"}])
@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_a_source_that_draws_new_rows_is_detected(panel, keywords, engine):
    for source in random_sources(panel, engine):
        with pytest.raises(pe.EconError, match="different rows"):
            pe.on(source).reg("y ~ x", engine=engine, **keywords)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_a_staged_fit_uses_one_draw_and_refuses_a_second(panel, engine):
    for source in random_sources(panel, engine):
        fit = pe.on(source).reg("y ~ x + g | id + t", vcov="HC1", engine=engine)
        with pytest.raises(pe.EconError, match="different rows"):
            fit.with_vcov("iid")


def test_a_source_that_changes_between_scans_is_detected(panel):
    scans = itertools.count()
    drifting = panel.lazy().map_batches(lambda rows: rows.with_columns(pl.col("x") + next(scans) * 1e-4))
    with pytest.raises(pe.EconError, match="different rows"):
        drifting.econ.reg("y ~ x")


@pytest.mark.parametrize("opener", [pl.scan_parquet, lambda path: duckdb.connect().read_parquet(str(path))])
def test_a_file_rewritten_after_the_fit_is_detected(panel, tmp_path, opener):
    panel.write_parquet(tmp_path / "data.parquet")
    fit = pe.on(opener(tmp_path / "data.parquet")).reg("y ~ x | id")
    panel.with_columns(pl.col("id").reverse()).write_parquet(tmp_path / "data.parquet")
    for use in (fit.fixef, fit.predict, lambda: fit.with_vcov("HC1")):
        with pytest.raises(pe.EconError, match="different rows"):
            use()


def test_integer_polars_expressions_do_not_wrap(econ, panel):
    frame = panel.with_columns(a=(pl.col("x") * 1e8).cast(pl.Int32), b=(pl.col("z") * 1e8).cast(pl.Int32))
    same_fit(econ(frame).reg("y", x=[pl.col("a") * pl.col("b")]), frame.econ.reg("y ~ a:b"))


def test_float32_is_compared_as_float32(econ, panel):
    frame, expected = panel.with_columns(k=(pl.col("f") / 10).cast(pl.Float32)), panel.econ.reg("y ~ I(f > 2)")
    same_fit(econ(frame).reg("y ~ I(k > 0.2)"), expected)
    same_fit(econ(frame).reg("y", x=[pl.col("k") > 0.2]), expected)
    same_fit(econ(frame).reg("y ~ C(k, ref=0.2)"), panel.econ.reg("y ~ C(f, ref=2)"))


def test_float32_shares_that_sum_to_one_get_a_warning(panel):
    share = pl.col("w") / 3
    frame = panel.with_columns(a=share.cast(pl.Float32), b=(1 - share).cast(pl.Float32))
    with pytest.warns(pe.EconWarning, match="'b' differs from earlier terms by no more than Float32"):
        frame.econ.reg("y ~ a + b")


def test_new_data_keep_the_fits_periods_and_warn_of_aggregates(panel):
    frame = panel.with_columns(t=pl.date("t", 1, 1))
    new = frame.filter(pl.col("t").dt.year().is_in([2000, 2005]))
    assert collected(frame.econ.reg("y ~ lag(x)", entity="id", time="t").predict(new))["fitted"].is_null().all()
    with pytest.warns(pe.EconWarning, match="computed afresh"):
        frame.econ.reg("y", x=[pl.col("x") - pl.col("x").mean()]).predict(new)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, fit: fit.save(None), "path must be a path"),
        (lambda d, fit: fit.save("a\0b"), "path must be a path"),
        (lambda d, fit: pe.load(None), "path must be a path"),
        (lambda d, fit: pe.Config(temp_dir=3), "temp_dir must be a path"),
        (lambda d, fit: pe.Config(progress=d["x"]), "progress must be"),
        (lambda d, fit: pe.table(fit, labels=["Price"]), "labels= maps"),
        (lambda d, fit: pe.coefplot(fit, labels="Price"), "labels= maps"),
        (lambda d, fit: pe.table(fit, title=3), "title="),
        (lambda d, fit: pe.table(fit, stats=[["r2"]]), "stats="),
        (lambda d, fit: pe.table(fit, keep=np.array(["x", "z"])), "keep="),
        (lambda d, fit: pe.table(fit, stars=np.array([0.1, 0.05])), "stars="),
        (lambda d, fit: d.econ.reg("y ~ x", by="f")[[1]], r"no group \[1\]"),
        (lambda d, fit: d.econ.reg("y ~ x", weights=d["w"]), "weights= takes one column"),
        (lambda d, fit: d.econ.reg("y ~ lag(x)", entity="id", time="t", every=pl.col("f")), "every= takes"),
        (lambda d, fit: d.econ.fgls("y ~ x", variance=pl.col("z")), "terms as text"),
        (lambda d, fit: d.econ.partial_corr("y", "x", given=pl.col("z")), "terms as text"),
        (lambda d, fit: fit.restrict(np.ones(2)), "matrix as R="),
        (lambda d, fit: fit.test.ljung_box(np.arange(1, 3)), "whole number"),
        (lambda d, fit: fit.test.breusch_pagan(studentize="no"), "True or False"),
    ],
)
def test_arguments_of_the_wrong_type_are_named(panel, call, message):
    with pytest.raises(pe.EconError, match=message):
        call(panel, panel.econ.reg("y ~ x"))


@pytest.mark.parametrize("formula", ["y ~ x | id + firm", "y ~ x | firm", "y ~ x + C(firm)"])
@pytest.mark.parametrize(
    ("fitted", "new"), [("small", "text"), ("text", "small"), ("date", "small"), ("small", "date")]
)
def test_a_key_of_another_type_in_new_data_is_named(econ, panel, tmp_path, formula, fitted, new):
    keys = recode(pl.col("firm"))
    fit = econ(panel.with_columns(firm=keys[fitted])).reg(formula)
    fit.save(tmp_path / "fit.json")
    data = econ(panel.with_columns(firm=keys[new]))._data
    for model in (fit, pe.load(tmp_path / "fit.json")):
        with pytest.raises(pe.EconError, match="Cast it"):
            model.predict(data)


def test_sql_matches_keys_that_it_can_cast(panel):
    fit, connection = panel.econ.reg("y ~ x | id + firm"), duckdb.connect()
    new = connection.from_arrow(panel.cast({"id": pl.String, "firm": pl.Float64}).to_arrow())
    close(collected(fit.predict(new))["fitted"], collected(fit.predict())["fitted"])
