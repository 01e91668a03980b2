import formulaic
import numpy as np
import polars as pl
import pytest
from support import Dense, close, same_fit, values

import polars_econ as pe


@pytest.mark.parametrize(
    "right",
    ["x * g", "g:h", "0 + g + h", "x:g", "g + x:g - 1", "(x + z + g) ** 2", "g * h * x", "C(state) + x:C(f)",
     "x * z - x", "log(w) + I(x ** 2) + exp(z / 9):h", "0 + g:h", "g + g:h"],
)  # fmt: skip
def test_terms_match_formulaic(econ, panel, right):
    matrix = formulaic.model_matrix(right, panel.to_pandas())
    fit = econ(panel).reg(f"y ~ {right}")
    assert fit.terms == list(matrix.columns)
    close(values(fit.coef), np.linalg.lstsq(matrix.to_numpy(float), panel["y"].to_numpy())[0])


def test_names_are_normalised(panel):
    fit = panel.econ.reg("y~I(x^2)+lag(log(w),[0,1])+lead(z)+diff(lag(x,k=1),2)+I(g=='a')", entity="id", time="t")
    assert fit.terms[1:] == ["I(x ** 2)", "log(w)", "lag(log(w), 1)", "lead(z)", "diff(lag(x, 1), 2)", "I(g == 'a')"]


def test_caret_binds_as_a_power(econ, panel):
    same_fit(
        econ(panel).reg("y ~ I(1 - x^2 * z)"),
        panel.with_columns(v=1 - pl.col("x") ** 2 * pl.col("z")).econ.reg("y ~ v"),
    )


def test_references_and_i(econ, panel):
    fit = econ(panel).reg("y ~ i(g, ref='b') + i(f, x) + C(h, ref='v') + i(state, z, ref=[0, 1, 2, 3, 4])")
    assert fit.terms[1:] == [
        "g::a",
        "g::c",
        "f::1:x",
        "f::2:x",
        "f::3:x",
        "C(h, ref='v')[T.u]",
        "state::5:z",
        "state::6:z",
    ]
    g, f, x, state, z = map(pl.col, ["g", "f", "x", "state", "z"])
    columns = [
        g == "a",
        g == "c",
        *((f == k) * x for k in (1, 2, 3)),
        pl.col("h") == "u",
        (state == 5) * z,
        (state == 6) * z,
    ]
    frame = panel.with_columns(column.cast(pl.Float64).alias(f"c{j}") for j, column in enumerate(columns))
    close(values(fit.coef), Dense(frame, "y", [f"c{j}" for j in range(8)]).coef)
    assert econ(panel).reg("y ~ i(g) | id").terms == ["g::b", "g::c"]
    assert econ(panel).reg("y ~ 0 + i(g)").terms == ["g::a", "g::b", "g::c"]


def test_the_base_of_an_enum_is_its_first_level_present(panel):
    frame = panel.with_columns(pl.col("g").cast(pl.Enum(["unused", "c", "a", "b", "also unused"])))
    for engine in ("polars", "duckdb"):
        assert frame.econ.reg("y ~ g", engine=engine).terms == ["Intercept", "g[T.a]", "g[T.b]"]


def test_levels_come_from_the_final_sample(econ, panel):
    frame = panel.with_columns(x=pl.when(pl.col("g") != "a").then("x"))
    assert econ(frame).reg("y ~ x + g").terms == ["Intercept", "x", "g[T.c]"]


def test_dot_is_every_column_not_otherwise_named(econ, panel):
    fit = econ(panel.select("y", "x", "z", "w", "id", "t", "f")).reg("y ~ . - f | t", weights="w", cluster="id")
    assert fit.terms == ["x", "z"]


@pytest.mark.parametrize(
    "name",
    ["my var", 'it\'s "x"', "prix é", "select", "^x.*$", "*", "X", "lambda", "a|b~c", "1st", "x; DROP TABLE t", "{0}"],
)
def test_any_column_name_works_in_every_role(econ, engine, panel, name):
    if name == "X" and engine in ("duckdb", "spark"):
        pytest.skip("the engine renames the column on import")
    for role in ("z", "id", "state", "w"):
        frame = pl.DataFrame({name if column.name == role else column.name: column for column in panel})
        z, key, state, w = (name if role == column else column for column in ("z", "id", "state", "w"))
        fit = econ(frame).reg(f"y ~ x + `{z}` | `{key}`", cluster=state, weights=w)
        assert fit.terms == ["x", z]
        same_fit(fit, panel.econ.reg("y ~ x + z | id", cluster="state", weights="w"))


def test_dotted_names_and_keywords_work_bare(econ, panel):
    fit = econ(panel.rename({"x": "yrs.since.phd", "w": "class"})).reg("y ~ yrs.since.phd + log(class)")
    assert fit.terms[1:] == ["yrs.since.phd", "log(class)"]


def test_levels_with_quotes_stay_text(econ, panel):
    frame = panel.with_columns(pl.col("g").replace({"b": "b'); DROP TABLE t; --", "c": "c\\'{0}"}))
    same_fit(econ(frame).reg("y ~ g"), panel.econ.reg("y ~ g"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ statee", "Did you mean 'state'"),
        ("y ~ x | Firm", "Did you mean 'firm'"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ x^2", r"I\(x \*\* 2\)"),
        ("y ~ x / z", r"I\(a / b\)"),
        ("y ~ x +", "missing"),
        ("y ~ (x", "brackets"),
        ("y x", "no column"),
        ("y - z ~ x", "outcome"),
        ("y - z ~ x", "outcome"),
        ("log(w) - log(f) ~ x", "outcome"),
        ("y ~ y + x", "outcome"),
        ("g ~ x", "'g' is text"),
        ("y ~ C(g, ref='q')", "'q' is not in the sample"),
        ("y ~ I(__import__('os'))", "no function"),
        ("y ~ I(x[0])", "not arithmetic"),
        ("y ~ lag(x, 1.5)", "whole numbers"),
        ("y ~ x | x ~ z", "both endogenous and exogenous"),
        ("y ~ 0", "no term"),
        ("y ~ " + "(" * 60 + "x" + ")" * 60, "nests too deeply"),
        ("y ~ I(" + "x + " * 3000 + "x)", "nests too deeply"),
        ("y ~ " + " * ".join(f"I(x + {k})" for k in range(30)), "2,000 terms"),
        ("y ~ C(id):C(firm):C(t)", "Absorb"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formulas_name_their_fault(panel, formula, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.reg(formula)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ 0 + (1 + z):x", ["x", "z:x"]),
        ("y ~ 0 + x + [z ~ 1 + w]", ["x", "z"]),
        ("y ~ x + z:(w - 1)", ["Intercept", "x", "z:w"]),
        ("y ~ (x - 1)", ["x"]),
    ],
)
def test_only_the_outer_sum_decides_the_intercept(panel, formula, terms):
    assert panel.econ.reg(formula).terms == terms


@pytest.mark.parametrize("operator", ["*", ":", "-"])
def test_instruments_inline_can_only_be_added(panel, operator):
    with pytest.raises(pe.EconError, match="not expected"):
        panel.econ.reg(f"y ~ x {operator} [z ~ w]")


@pytest.mark.parametrize("weights", ["1 / w", "log(1 + w)", 1 / pl.col("w"), pl.selectors.starts_with("w")], ids=str)
def test_the_dot_leaves_out_columns_inside_weights(econ, panel, weights):
    assert econ(panel.select("y", "x", "w")).reg("y ~ .", weights=weights).terms == ["Intercept", "x"]


def test_the_dot_leaves_out_columns_inside_an_offset(panel):
    fit = panel.select("f", "x", "w").econ.poisson("f ~ .", offset=pl.col("w").rank().log())
    assert fit.terms == ["Intercept", "x"]
