"""The studies' figures share their scales, and name their settings in plain words."""

import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

pytest.importorskip("matplotlib")
RUN = {"seed": 1, "workers": 1}


def test_coverage_is_in_percent_on_one_scale_with_two_standard_errors():
    study = pg.studies.robust_coverage(theta=[2, 3.5], n=[10, 40], reps=20, **RUN)
    first, second = study.plot(type="score").axes
    assert second.get_title() == "Poisson, \N{GREEK SMALL LETTER THETA} = 3.5"
    assert (first.get_xlim(), first.get_ylim()) == (second.get_xlim(), second.get_ylim())
    rows = study.table.query("theta == 3.5 and type == 'score' and method == 'naive'")
    line, _, (bars,) = second.containers[-1].lines
    assert_allclose(line.get_ydata().astype(float), 100 * rows["coverage"])
    assert_allclose([bar[1, 1] - bar[0, 1] for bar in bars.get_segments()], 400 * rows["mc_se"])
    assert len({c.lines[0].get_transform().transform((10, 95))[0] for c in second.containers}) == 3


def test_panels_of_one_quantity_share_a_scale():
    families = ["binomial", "poisson"]
    study = pg.studies.rsq_curves(family=families, beta=[0, 1], noise=[0, 2], reps=2, **RUN)
    figure = study.plot()
    assert len({(panel.get_ylabel(), panel.get_ylim()) for panel in figure.axes}) == 2
    assert "Kullback-Leibler, adjusted" in [text.get_text() for text in figure.legends[0].texts]
