import io
import pickle

import pytest

from pygeesel.report import figures

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_series_differ_without_colour():
    styles = [figures.series_style(i) for i in range(17)]
    assert len({(style["marker"], style["linestyle"]) for style in styles}) == 17
    assert len({style["color"] for style in styles[:7]}) == 7


@pytest.mark.parametrize("label", [r"$\nosuch{$", "d$x + d$z", r"a\$b$", "_hidden"])
def test_any_label_is_drawn_literally_and_reaches_the_legend(label):
    figure, (panel,) = figures.new_figure()
    panel.plot([0, 1], label=figures.plain(label), **figures.series_style(0))
    assert len(panel.legend().get_texts()) == 1
    drawing = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    assert f"{label}</text>" in drawing.getvalue()


def test_a_new_figure_is_one_that_pyplot_shows_and_can_be_pickled():
    figure, panels = figures.new_figure(2, 3)
    assert pyplot.gcf() is figure
    assert len(pickle.loads(pickle.dumps(figure)).axes) == len(panels) == 6


def test_a_plot_returns_the_callers_axes_or_else_its_own_figure():
    figure, (given,) = figures.new_figure()
    assert figures.figure_or_axes(figures.axes_or_new(given), given) is given
    own = figures.figure_or_axes(figures.axes_or_new(None), None)
    assert isinstance(own, pyplot.Figure)
    assert own is not figure


def test_a_figure_shown_as_a_cells_value_is_not_shown_again(monkeypatch):
    figure, _ = figures.new_figure()
    monkeypatch.setattr("pygeesel.report.notebook.get_backend", lambda: "inline")
    figure._repr_html_()
    assert figure.number not in pyplot.get_fignums()
