import numpy as np
import pytest

import pygeesel as pg
from pygeesel.studies.rsq_design import PRESETS, r_squared


def run(**settings):
    return pg.studies.rsq_curves(**{"seed": 1, "workers": 1} | settings)


@pytest.mark.parametrize("family", ["binomial", "poisson", "Gamma", "gaussian"])
def test_a_replicate_has_the_values_that_users_get(epilepsy, family):
    y = (epilepsy["y"] > 4 if family == "binomial" else epilepsy["y"] + 1).to_numpy(float)
    fit = pg.glm("y ~ lage", family, epilepsy.assign(y=y))
    ours = r_squared(np.c_[np.ones(236), epilepsy["lage"]], y, fit.family)
    np.testing.assert_allclose(ours.ravel(), pg.rsq_table(fit).iloc[0, 1:9])


def test_without_an_effect_gaussian_means_have_their_closed_form():
    table = run(family="gaussian", beta=0, n=20, noise=2, reps=500).table.query("type == 'v'")
    np.testing.assert_array_less(abs(table["rsq"] - [3 / 19, 0]), 3 * table["mc_se"])
    np.testing.assert_array_less(abs(table["gain"] - [2 / 19, 0]), 3 * table["gain_mc_se"])


@pytest.mark.parametrize("family", ["binomial", "poisson", "Gamma"])
def test_the_curves_agree_with_his_simulation(r, reference_dir, family):
    theirs = r(
        """source(path, local = TRUE)
        grDevices::pdf(NULL)
        curves <- Rsgen(Nsim = 20, beta.max = 0.2, fam = family, display = FALSE)
        grDevices::dev.off()
        sapply(curves[c("Rlr", "Rkl", "Rv")], `[`, 3)""",
        path=str(reference_dir / "original_r" / "guderzo_rsq.R"),
        family=family,
    )
    rows = run(family=family, beta=0.2, reps=160).table.query("not adj and type != 'n'")
    error = rows["mc_se"] * np.sqrt(1 + 160 / 20)
    np.testing.assert_array_less(abs(rows["rsq"] - theirs), 3 * error)


def test_a_constant_response_is_a_counted_failure():
    study = run(beta=0, n=3, reps=400)
    assert study.failures["reason"].tolist() == ["The response does not vary."]
    assert study.table["failed"].iloc[0] / 400 == pytest.approx(1 / 4, abs=0.07)


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_runs_prints_and_plots(name):
    pytest.importorskip("matplotlib")
    study = pg.studies.run(name, beta=[0, 1, 5], reps=3, seed=1, workers=1)
    assert "kl_adj" in str(study)
    panels = study.plot().axes
    assert [len(panel.get_legend_handles_labels()[1]) for panel in panels] == [4] * len(panels)
    assert len(panels) == study.table["family"].nunique()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "quasi"}, "Choose from"),
        ({"n": 5, "noise": 3}, "at least 6"),
        ({"beta": 100}, "below 25"),
        ({"shape": 0}, "shape"),
    ],
)
def test_an_impossible_setting_is_refused(settings, message):
    with pytest.raises(pg.DataError, match=message):
        run(**settings)
