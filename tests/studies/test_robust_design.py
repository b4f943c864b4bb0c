import numpy as np
import pytest
from scipy import special, stats

import pygeesel as pg
from pygeesel.studies.robust_design import PRESETS, RobustCoverage


def run(**settings):
    return pg.studies.robust_coverage(**{"seed": 1, "workers": 1} | settings)


def likelihood_ratio(study):
    return study.table.query("type == 'lr'").set_index("method")


@pytest.mark.parametrize(
    "settings", [{"mean": 6}, {"family": "binomial"}, {"slope": 1, "theta": 3}], ids=str
)
def test_default_intervals_hold_their_level_at_ten_rows(settings):
    coverage = likelihood_ratio(run(n=10, reps=1000, **settings))["coverage"]
    assert 0.925 <= coverage["small_sample"] <= 0.97
    assert coverage["naive"] < coverage["plain"] < coverage["small_sample"]


def test_naive_coverage_and_power_equal_their_exact_values():
    n, totals = 20, np.arange(1, 2000)
    chances = stats.nbinom.pmf(totals, n * 2, 2 / (2 + 7))
    accepted = [
        chances @ (2 * special.kl_div(totals, n * mean) <= stats.chi2.ppf(0.9, 1))
        for mean in (7, 6)
    ]
    row = likelihood_ratio(run(n=n, mean=7, null=6, level=0.9, link="identity", reps=600)).iloc[0]
    assert row["coverage"] == pytest.approx(accepted[0], abs=3 * row["mc_se"])
    assert row["rejection"] == pytest.approx(1 - accepted[1], abs=3 * row["rejection_mc_se"])
    assert row["variance"] == pytest.approx((7 + 7**2 / 2) / n, rel=0.2)
    assert row["estimated_variance"] == pytest.approx(7 / n, rel=0.03)


def test_a_replicate_counts_what_the_public_intervals_cover():
    scenario = RobustCoverage(
        "poisson", "log", None, 1, 1, 1, 4, False, 3, None, None, None, 0.6, 15
    )
    replicate = scenario.prepare(np.random.default_rng(0))
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.uniform(1, 4, 15)
        fit = pg.glm(
            "y ~ x", "poisson", {"x": x, "y": rng.poisson(rng.gamma(3, np.exp(1 + x) / 3))}
        )
        plain, small = (pg.robust_likelihood(fit, "x", option) for option in (False, True))
        ends = np.array(
            [
                [v.confint(0.6, t) for t in ("lr", "score", "wald")]
                for v in (plain.naive, plain, small)
            ]
        )
        covered = (ends[..., 0] <= 1) & (ends[..., 1] >= 1)
        np.testing.assert_array_equal(replicate(np.random.default_rng(seed))[..., 0], covered)


def test_samples_without_events_or_spread_are_counted_and_shown():
    study = run(family="binomial", mean=0.3, trials=2, rho=0, n=2, reps=300)
    counts = study.failures.set_index("reason")["count"]
    separated, exact = (counts.filter(like=text).sum() for text in ("Separation", "is exact"))
    assert separated / 300 == pytest.approx(0.7**4 + 0.3**4, abs=0.08)
    assert exact / 300 == pytest.approx(0.42**2, abs=0.07)
    failed = study.table.groupby("type")["failed"].max()
    assert (failed["lr"], failed["wald"]) == (exact, exact + separated)
    assert "Failures:" in str(study)


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_runs_prints_and_plots(name):
    pytest.importorskip("matplotlib")
    study = pg.studies.run(name, n=[10, 20], reps=4, seed=1, workers=1)
    assert "n=20" in str(study)
    assert len(study.plot().axes) == len(study.table) // 18


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "gaussian"}, "'poisson', 'binomial'"),
        ({"family": "binomial", "mean": 6}, "below 1"),
        ({"mean": 6, "slope": 1}, "not both"),
        ({"intercept": 1}, "goes with slope"),
        ({"rho": 0.3}, "family='binomial'"),
        ({"family": "binomial", "rho": -0.1}, "at least 0"),
        ({"slope": 50}, "means run from"),
        ({"slope": -1, "link": "identity"}, "means run from"),
        ({"slope": 1, "n": 2}, "at least 3"),
        ({"n": 10**13}, "Lower n"),
    ],
)
def test_an_impossible_setting_is_refused(settings, message):
    with pytest.raises(pg.DataError, match=message):
        run(**settings)
