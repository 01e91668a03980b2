"""CSV files as people save them: each gives the clean result, or an error that names the column and the cure."""

import datetime
import re

import duckdb
import polars as pl
import pytest
from support import close, same_fit

import polars_econ as pe
from polars_econ.formula.advice import key_spellings as spellings

READERS = {"polars": pl.scan_csv, "duckdb": lambda path: duckdb.connect().read_csv(str(path))}
MODEL = {"formula": "y ~ lag(x) + g | firm", "entity": "id", "time": "day", "cluster": "state"}


@pytest.fixture
def frame(panel):
    return panel.select("id", "firm", "state", "g", "x", "y", day=pl.date(2020, pl.col("t") - 1995, 13))


def written(path, frame, separator=",", cell=lambda name, row, text: text, start=""):
    rows = (
        [cell(name, i, str(value)) for name, value in row.items()] for i, row in enumerate(frame.iter_rows(named=True))
    )
    path.write_text(start + "\n".join(separator.join(line) for line in [frame.columns, *rows]) + "\n", encoding="utf-8")
    return path


def clean_or_named(reader, path, clean, column, cure):
    try:
        fit = pe.on(READERS[reader](path)).reg(**MODEL)
    except pe.EconError as error:
        assert column in str(error)
        assert any(word in str(error) for word in cure)
    else:
        same_fit(fit, clean.econ.reg(**MODEL))


@pytest.mark.parametrize("reader", READERS)
def test_a_byte_order_mark(frame, tmp_path, reader):
    numbered = frame.with_columns(pl.col("day").dt.month())
    path = written(tmp_path / "a.csv", numbered, start="\ufeff")
    same_fit(pe.on(READERS[reader](path)).reg(**MODEL), frame.econ.reg(**MODEL))


@pytest.mark.parametrize("reader", READERS)
def test_semicolons_and_decimal_commas(frame, tmp_path, reader):
    path = written(tmp_path / "a.csv", frame, ";", lambda name, row, text: text.replace(".", ","))
    with pytest.raises(pe.EconError, match=r"separator|'y' is text.*decimal_comma"):
        pe.on(READERS[reader](path)).reg(**MODEL)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("column", ["x", "id", "firm", "state", "g"])
def test_padded_cells(frame, tmp_path, reader, column):
    frame = frame.with_columns(pl.col("day").dt.month())
    path = written(
        tmp_path / "a.csv", frame, cell=lambda name, row, text: f" {text} " if name == column and row % 3 else text
    )
    clean_or_named(reader, path, frame, repr(column), ["strip_chars"])


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("column", ["x", "id", "firm", "state"])
@pytest.mark.parametrize("place", [5, 250])
def test_na_cells(frame, tmp_path, reader, column, place):
    frame = frame.with_columns(pl.col("day").dt.month())
    path = written(
        tmp_path / "a.csv", frame, cell=lambda name, row, text: "NA" if (name, row) == (column, place) else text
    )
    clean = frame.with_columns(pl.when(pl.int_range(pl.len()) != place).then(column).alias(column))
    clean_or_named(reader, path, clean, column, ["null_values"])


def test_na_among_words_counts_as_a_level_with_a_warning(econ, panel):
    with pytest.warns(pe.EconWarning, match="'g' is text, and has the value 'NA'"):
        fit = econ(panel.with_columns(pl.col("g").replace("a", "NA"))).reg("y ~ x | g")
    same_fit(fit, panel.econ.reg("y ~ x | g"))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%b-%y", "%d%b%Y"])
def test_text_dates_are_never_ordered_alphabetically(frame, tmp_path, reader, spelling):
    def spelled(name, row, text):
        return datetime.date.fromisoformat(text).strftime(spelling) if name == "day" else text

    clean_or_named(reader, written(tmp_path / "a.csv", frame, cell=spelled), frame, "'day'", ["to_date"])


@pytest.mark.parametrize("term", ["day", "i(day)", "C(day)", "I(day > '13/07/2020')"])
def test_text_dates_as_regressors(frame, term):
    with pytest.raises(pe.EconError, match="day"):
        frame.with_columns(pl.col("day").dt.strftime("%d/%m/%Y")).econ.reg(f"y ~ {term}")


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("spelling", ["ZÜRICH", "Zu\u0308rich", "Ｚürich", "Zürich.", "Zürich\u200b"])
def test_one_category_spelled_in_two_ways(frame, tmp_path, reader, spelling):
    def spelled(name, row, text):
        return (spelling if row % 2 else "Zürich") if (name, text) == ("g", "a") else text

    on = pe.on(READERS[reader](written(tmp_path / "a.csv", frame, cell=spelled)))
    with pytest.warns(pe.EconWarning, match=r"'g' has the values .* look like one category.*C\(g\)"):
        fit = on.reg("y ~ g")
    same_fit(fit, on.reg("y ~ C(g)"))


TABLE = "größe,x,city\n1.5,1,Zürich\n2.5,3,Bern\n2.0,4,Zürich\n4.5,5,Bern\n"
SEMICOLONS = TABLE.replace(",", ";")
MISREAD = {
    "semicolons": (SEMICOLONS.encode(), "separator=';'"),
    "tabs": (TABLE.replace(",", "\t").encode(), r"separator='\t'"),
    "sep line": (f"sep=;\n{SEMICOLONS}".encode(), "skip_rows=1, separator=';'"),
    "title": (f"Table 1\n{TABLE}".encode(), "skip_rows="),
    "title and semicolons": (f"Table 1\n{SEMICOLONS}".encode(), "skip_rows=1, separator=';'"),
    "title from a spreadsheet": (f"Table 1,,\n,,\n{TABLE}".encode(), "skip_rows=2"),
    "no header": (TABLE.partition("\n")[2].encode(), "has_header="),
    "padded header": (TABLE.replace(",x,", ", x,").encode(), "str.strip"),
    "carriage returns": (TABLE.replace("\n", "\r").encode(), "eol_char="),
    "utf-16": (TABLE.encode("utf-16"), "encoding="),
    "legacy header": (TABLE.encode("cp1252"), "encoding="),
    "legacy values": ("größe".encode() + TABLE[5:].encode("cp1252"), "encoding="),
    "two byte order marks": (f"\ufeff\ufeff{TABLE}".encode(), "utf-8-sig"),
    "decimal commas": (re.sub(r"(\d)\.(\d)", r'"\1,\2"', TABLE).encode(), "decimal_comma=True"),
}


@pytest.mark.parametrize("reader", [pl.read_csv, *READERS.values()], ids=["eager", *READERS])
@pytest.mark.parametrize("fault", MISREAD)
def test_a_misread_file_names_the_cure(tmp_path, reader, fault):
    content, cure = MISREAD[fault]
    (tmp_path / "a.csv").write_bytes(content)
    try:
        data = reader(tmp_path / "a.csv")
    except (pl.exceptions.PolarsError, duckdb.Error):
        pytest.skip("the reader itself refuses the file")
    try:
        fit = pe.on(data).reg("größe ~ x | city")
    except pe.EconError as error:
        assert cure in str(error)
        assert "truncate_ragged_lines" not in str(error)
    else:
        assert reader is READERS["duckdb"]  # which detects some settings itself
        same_fit(fit, pl.read_csv(TABLE.encode()).econ.reg("größe ~ x | city"))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("cell", "cure"), [("NA", "null_values="), ("0.5", "infer_schema_length=None")])
def test_a_late_value_of_another_type_names_a_cure_that_keeps_the_rows(tmp_path, reader, cell, cure):
    cell = cell if reader == "polars" else "NA"  # DuckDB's reader rounds a late fraction
    (tmp_path / "a.csv").write_text("y,x\n" + "1,2\n3,5\n4,4\n" * 8000 + f"1,{cell}\n")
    with pytest.raises(pe.EconError, match=cure) as error:
        pe.on(READERS[reader](tmp_path / "a.csv")).reg("y ~ x")
    assert "ignore_errors" not in str(error.value)


def offered(values, pattern):
    """The column after the Polars code and after the SQL that the message offers."""
    frame = pl.DataFrame({"y": range(len(values)), "v": values})
    with pytest.raises(pe.EconError) as error:
        frame.econ.reg("y ~ log(v)")
    polars, sql = re.search(pattern, str(error.value)).groups()
    relation = duckdb.connect().from_arrow(frame.to_arrow())
    return frame.select(eval(polars)).to_series(), relation.project(sql).pl().to_series()


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (["1,012.50", "899.25", " 12,345,678 ", "NA"], [1012.5, 899.25, 12345678, None]),
        (["1.012,50", "899,25", "1.200"], [1012.5, 899.25, 1200]),
        (["$1,200", "($35)", "−4", "."], [1200, -35, -4, None]),
        (["1 200,5 €", "3,25 €"], [1200.5, 3.25]),
        (["1'200.5", "0.75", "1,5"], [1200.5, 0.75, 1.5]),
    ],
)
def test_the_offered_cast_keeps_every_number(values, numbers):
    for column in offered(values, r"(pl\.col.*Float64\)), or (CAST.*DOUBLE\)) in SQL"):
        close(column, pl.Series(numbers, dtype=pl.Float64), equal_nan=True)


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%Y-%m-%d %H:%M"])
def test_the_offered_date_format_is_the_columns_own(spelling):
    moments = [datetime.datetime(2020, 3, day, 5 * ("%H" in spelling)) for day in (1, 13)]
    for column in offered(
        [moment.strftime(spelling) for moment in moments], r"(pl\.col.*\)), or (strptime.*\)) in SQL"
    ):
        assert column.cast(pl.Datetime).to_list() == moments


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [("y ~ x | name", {}), ("y ~ x | id + name^h", {}), ("y ~ x", {"cluster": "name"})],
)
def test_one_key_spelled_in_two_ways(econ, panel, formula, keywords):
    name = pl.when(pl.int_range(pl.len()) == 3).then(pl.lit("FIRM 0")).otherwise(pl.format("Firm {}", "firm"))
    with pytest.warns(pe.EconWarning, match="'name' has the values 'FIRM 0' and 'Firm 0'"):
        econ(panel.with_columns(name=name)).reg(formula, **keywords)


def test_spellings_are_sought_in_the_first_rows_of_a_large_source(panel, monkeypatch):
    monkeypatch.setattr(spellings, "_GROUPED_ROWS", 10)
    with pytest.warns(pe.EconWarning, match="'A' and 'a'"):
        panel.with_columns(pl.col("g").replace("b", "A")).econ.reg("y ~ x | g")


def test_codes_in_which_case_matters_get_no_warning(panel):
    codes = panel.with_columns(pl.col("g").replace({"a": "x7Qb", "b": "x7qB", "c": "k2Zz"}))
    same_fit(codes.econ.reg("y ~ x | g"), panel.econ.reg("y ~ x | g"))


@pytest.mark.parametrize("word", ["market", "decile", "junior"])
def test_a_word_that_starts_like_a_month_is_no_date(panel, word):
    frame = panel.with_columns(label=pl.format(f"{word} {{}}", pl.col("id") % 3 + 10))
    assert list(frame.econ.reg("y ~ label").coef)[1:] == [f"label[T.{word} 11]", f"label[T.{word} 12]"]
