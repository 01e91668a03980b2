"""CSV files as people save them: each gives the clean result, or an error that names the column and the cure."""

import datetime

import duckdb
import polars as pl
import pytest
from support import same_fit

import polars_econ as pe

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


@pytest.mark.parametrize(("encoding", "line_end", "cure"), [("utf-16", "\n", "UTF-16"), ("utf-8", "\r", "eol_char")])
def test_a_misread_header_names_the_cure(frame, tmp_path, encoding, line_end, cure):
    (tmp_path / "a.csv").write_bytes(
        frame.select("x", "y").head(5).write_csv(line_terminator=line_end).encode(encoding)
    )
    with pytest.raises(pe.EconError, match=cure):
        pl.scan_csv(tmp_path / "a.csv").econ.reg("y ~ x")
