import io
import pickle

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import pygeesel as pg
from pygeesel.report.numbers import format_numbers
from pygeesel.report.printout import AnovaTable, Printout, Table, Text
from pygeesel.report.tables import data_frame, format_column, named_vector

MARKUP = "<script>alert('x')</script>"


class Example(Printout):
    def _blocks(self):
        frame = pd.DataFrame({MARKUP: [MARKUP], "Pr(>|z|)": [1e-30]}, index=[MARKUP])
        return [Text([f"Call: {MARKUP}", ""]), Table(frame, ["one", "two"])]


def anova():
    frame = pd.DataFrame({"Df": [np.nan, 1], "Deviance": [np.nan, 2.5]}, index=["NULL", MARKUP])
    return AnovaTable(frame, [f"Response: {MARKUP}\n"])


def test_text_view_joins_the_blocks():
    assert str(Example()) == repr(Example()) == f"Call: {MARKUP}\n\none\ntwo"


def test_html_view_escapes_text_headings_labels_and_cells():
    html = Example()._repr_html_()
    assert "<script>" not in html
    assert html.count("&lt;script&gt;") == 4
    assert "<td>&lt;2e-16</td>" in html


def test_anova_html_is_escaped_and_leaves_missing_cells_empty():
    html = anova()._repr_html_()
    assert "<script>" not in html
    assert "<td></td><td></td>" in html


def test_anova_table_survives_pickling():
    assert str(pickle.loads(pickle.dumps(anova()))) == str(anova())


def test_anova_table_is_an_ordinary_frame_to_work_with():
    table = anova()
    assert table["Deviance"].iloc[1] == 2.5
    assert type(table.iloc[1:]) is pd.DataFrame
    table["note"] = "added"
    assert "added" in str(table)


def test_control_characters_in_labels_cannot_steer_the_terminal():
    assert named_vector(["\x1b[2J"], [1.0])[0] == "\\033[2J "


def test_nullable_columns_show_missing_values_as_r_does():
    assert format_column(pd.Series([1, None], dtype="Int64")) == ["1", "NA"]
    assert format_column(pd.Series([True, None], dtype="boolean")) == ["TRUE", "NA"]
    assert format_column(pd.Series(["a", None], dtype="category")) == ["a", "<NA>"]


def test_a_frame_without_rows_shows_its_headings():
    assert data_frame(pd.DataFrame({"a": [], "b": []})) == [" a b"]


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=6), st.integers(1, 15))
def test_formatted_numbers_share_a_width_and_keep_their_digits(values, digits):
    cells = format_numbers(values, digits)
    assert len(set(map(len, cells))) == 1
    for cell, value in zip(cells, values, strict=True):
        assert abs(float(cell) - value) <= 0.6 * 10.0 ** (1 - digits) * abs(value) + 5e-324


def test_a_printout_suits_a_console_without_curly_quotes(monkeypatch):
    fit = pg.glm("y ~ g", "poisson", {"y": [1, 2, 40, 50], "g": ["a", "a", "é東", "é東"]})
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp850"))
    print(fit.summary(), fit.anova(test="LRT"), flush=True)
    shown = console.buffer.getvalue().decode("cp850")
    assert shown.count("0 '***' 0.001") == 2
    assert "gé\\u6771" in shown
