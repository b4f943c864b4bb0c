import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.spatial.thesis_designs import BETA, ThesisDesign
from pygeesel.studies import runner, spatial_design

SMALL = {"side": 8, "rows_per_site": 4, "range": 0.1, "seed": 1, "workers": 1}


@pytest.mark.filterwarnings("ignore::pygeesel.PygeeselWarning")  # Blocks give short intervals.
@pytest.mark.parametrize("layout", ["regular", "irregular"])
def test_a_study_summarises_what_spatial_logit_gives_on_its_samples(monkeypatch, layout):
    samples, draw = [], ThesisDesign.draw

    def recording(self, rng):
        samples.append(draw(self, rng))
        return samples[-1]

    monkeypatch.setattr(ThesisDesign, "draw", recording)
    model = {"model": "exponential", "dmax": 0.3, "se": "blocks", "blocks": 9}
    table = pg.studies.spatial_coverage(**SMALL, **model, layout=layout, level=0.6, reps=5).table
    fits = [
        pg.spatial_logit(
            "case ~ a + b",
            pd.DataFrame(np.c_[y, x[:, 1:], points], columns=["case", "a", "b", "x", "y"]),
            coords=("x", "y"),
            **model,
        )
        for x, y, points in samples
    ]
    estimates = np.array([[*fit.coefficients, *fit.alpha[["sill", "range"]]] for fit in fits])
    errors = np.array([np.sqrt(np.diag(fit.vcov())) for fit in fits])
    low, high = np.array([fit.confint(level=0.6) for fit in fits]).transpose(2, 0, 1)
    assert_allclose(table["bias"], estimates.mean(axis=0) - [*BETA, 1, 0.1], atol=1e-6)
    assert_allclose(table["sd"], estimates.std(axis=0, ddof=1), atol=1e-6)
    assert_allclose(table["mean_se"][:3], errors.mean(axis=0), rtol=1e-5)
    assert_allclose(table["coverage"][:3], ((low <= BETA) & (high >= BETA)).mean(axis=0))
    # The median is read off a ladder whose rungs are 12% apart.
    assert_allclose(table["median_se"][:3], np.median(errors, axis=0), rtol=0.125)


def test_the_practical_dmax_is_where_the_true_lorelogram_falls_to_a_twentieth():
    table = pg.studies.spatial_coverage(
        **SMALL, sill=[1, 2], dmax="practical", se="hac", reps=1
    ).table
    assert_allclose(table["sill"] * np.exp(-table["dmax"] / table["range"]), 0.05)


def test_a_standard_error_that_fails_is_counted_and_the_others_go_on(monkeypatch):
    uncertainty = spatial_design.uncertainty

    def failing(fit, kind, **options):
        if options["blocks"] == 4:
            raise pg.FitError("Too few blocks.")
        return uncertainty(fit, kind, **options)

    monkeypatch.setattr(spatial_design, "uncertainty", failing)
    study = pg.studies.spatial_coverage(**SMALL, se=["hac", "blocks"], blocks=[4, 9], reps=2)
    rows = study.table.query("term == 'trend'")
    assert rows[["blocks", "used"]].values.tolist() == [[0, 2], [4, 0], [9, 2]]
    assert "2 No interval with se='blocks' and 4 blocks." in str(study)


def test_the_sill_and_range_of_another_model_are_not_judged_and_the_plot_shows_coverage():
    pytest.importorskip("matplotlib")
    study = pg.studies.spatial_coverage(**SMALL, model="spherical", reps=2)
    table = study.table
    assert set(table["term"]) == {"(Intercept)", "trend", "x2"}
    (panel,) = study.plot().axes
    assert [tick.get_text() for tick in panel.get_xticklabels()] == ["Simulation", "9 blocks"]
    drawn = panel.containers[1].lines[0].get_ydata().astype(float)
    assert_allclose(drawn, 100 * table.query("term == 'trend'")["coverage"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"layout": "iregular"}, "Did you mean 'irregular'"),
        ({"range": [0.05, 0]}, "range must be a finite number above 0"),
        ({"sill": -1}, "sill must be"),
        ({"dmax": 0.05}, "closest sites are 0.09091 apart"),
        ({"blocks": 1}, "blocks must be"),
        ({"blocks": 400}, "144 sites"),
        ({"side": 10_000}, "memory"),
        ({"se": "none"}, "Unknown standard error"),
        ({"level": 95}, "level must be"),
        ({"model": "nonspatial", "rows_per_site": 1}, "at least 2"),
    ],
)
def test_an_impossible_setting_is_refused_before_any_work(monkeypatch, setting, message):
    monkeypatch.setattr(runner, "dispatcher", None)
    with pytest.raises(pg.DataError, match=message):
        pg.studies.spatial_coverage(**setting)
