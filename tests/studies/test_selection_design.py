import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pygeesel as pg
from pygeesel.studies import runner
from pygeesel.studies.clustered_samples import ClusteredSamples, with_missed_visits


@pytest.fixture
def drawn(monkeypatch):
    """The samples that a study in this process draws; the first is the check's."""
    problems, draw = [], ClusteredSamples.draw

    def recording(self, rng):
        problems.append(draw(self, rng))
        return problems[-1]

    monkeypatch.setattr(ClusteredSamples, "draw", recording)
    return problems


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_study_counts_the_choices_that_select_corstr_makes_on_its_samples(drawn, family):
    candidates = ["ar1", "independence", "exchangeable", "stationary"]
    setting = {"alpha": 0.2, "n": 40, "m": 4, "predictor": "0.3 - 0.2*binary + 0.1*normal"}
    table = pg.studies.selection(
        family=family, **setting, candidates=candidates, reps=4, seed=1, workers=1
    ).table.set_index("criterion")
    choices = []
    for problem in drawn[1:]:
        data = pd.DataFrame(problem.x[:, 1:], columns=["a", "b"])
        data = data.assign(y=problem.y, id=np.repeat(range(40), 4))
        selection = pg.select_corstr("y ~ a + b", "id", data, family=family, candidates=candidates)
        choices.append(pd.Series(selection.choices))
    for name in candidates:
        assert_allclose(table[f"chose_{name}"], (pd.concat(choices, axis=1) == name).mean(axis=1))
    correct = table["chose_exchangeable"]
    assert_allclose(table["correct"], correct)
    assert_allclose(table["mc_se"], np.sqrt(correct * (1 - correct) / 4))


def test_under_independence_the_penalised_likelihoods_are_right_at_the_chi_squared_rate():
    table = pg.studies.selection(
        truth="independence",
        n=200,
        candidates=["independence", "exchangeable"],
        criteria=["AGPC", "BGPC"],
        reps=600,
        seed=1,
        workers=1,
    ).table
    assert table["criterion"].tolist() == ["GAIC", "GBIC"]
    expected = stats.chi2.cdf([2, np.log(200)], 1)
    assert (abs(table["correct"] - expected) < 3 * np.sqrt(expected * (1 - expected) / 600)).all()


def test_a_slice_of_patarinis_table_3_1_is_reproduced():
    published = {"QIC": 82.564, "SC": 57.448, "RJ": 54.516, "G": 91.836, "GBIC": 87.388}
    table = pg.studies.run(
        "patarini-gaussian",
        truth="exchangeable",
        n=50,
        m=4,
        criteria=list(published),
        reps=40,
        seed=1,
        workers=1,
    ).table
    for criterion, rows in table.groupby("criterion"):
        error = np.sqrt((rows["mc_se"] ** 2).sum()) / len(rows)
        assert abs(rows["correct"].mean() - published[criterion] / 100) < 3 * error


def test_worker_processes_give_the_same_table_as_this_one():
    setting = {"family": ["gaussian", "poisson", "binomial"], "alpha": 0.2, "reps": 5, "seed": 2}
    tables = [pg.studies.selection(**setting, workers=workers).table for workers in (1, 2)]
    assert_frame_equal(*tables, check_exact=True)


def test_exact_ties_are_counted_and_go_to_the_simpler_structure():
    # With balanced clusters and cluster-level covariates, exchangeable is independence.
    study = pg.studies.selection(
        predictor="1 + baseline", candidates=["exchangeable", "independence"], reps=5, seed=1
    )
    table = study.table.set_index("criterion")
    assert table.loc["CIC", ["ties", "chose_independence", "correct"]].tolist() == [5, 1, 0]
    assert table.loc["GBIC", "ties"] == 0
    assert "ties" in str(study)


def test_a_criterion_without_a_finite_value_is_undecided_and_not_correct():
    # Eight points cannot surround the origin in thirteen dimensions.
    table = pg.studies.selection(n=8, m=12, criteria="EAIC", reps=5, seed=1).table
    assert table[["undecided", "correct", "failed"]].values.tolist() == [[5, 0, 0]]


def test_failed_samples_and_failed_candidates_are_counted_apart():
    study = pg.studies.selection(
        family="binomial",
        predictor="1 + treatment",
        n=6,
        m=6,
        candidates=["independence", "exchangeable", "unstructured"],
        criteria="CIC",
        reps=60,
        seed=1,
        workers=1,
    )
    (row,) = study.table.to_dict("records")
    counts = study.failures.set_index("reason")["count"]
    partial = counts.index.str.contains("the other candidates")
    assert row["failed"] == counts[~partial].sum() > 0
    assert 0 < counts[partial].max() <= row["incomplete"] <= 60 - row["failed"]
    assert sum(share for name, share in row.items() if "chose" in name) == pytest.approx(1)
    assert "separation" in str(study)


def test_lists_are_crossed_and_independence_runs_once_for_all_alphas():
    table = pg.studies.selection(
        truth=["AR-M", "independence"], alpha=np.array([0.2, 0.4]), criteria="CIC", reps=1
    ).table
    expected = [["ar1", 0.2], ["ar1", 0.4], ["independence", 0.0]]
    assert table[["truth", "alpha"]].values.tolist() == expected


def test_changing_the_analysis_keeps_the_samples(drawn):
    pg.studies.selection(reps=1, seed=1)
    pg.studies.selection(reps=1, seed=1, criteria="QIC", candidates=["exch", "ar1"], tol=0.01)
    assert_allclose(drawn[1].y, drawn[3].y, rtol=0)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"alpha": [0.5, 1]}, "alpha must be a finite number above -1 and below 1"),
        ({"alpha": "high"}, "alpha must be"),
        ({"alpha": -0.4}, "must exceed -1/3"),
        ({"family": "binomial", "alpha": [0.1, 0.8], "m": 12}, "alpha=0.8.*latent=True"),
        ({"family": "poisson", "truth": "ar1", "alpha": -0.9}, "No poisson responses"),
        ({"family": "binomial", "predictor": "2*normal"}, "No binomial responses"),
        ({"family": "poisson", "predictor": "30*time"}, "mean counts above"),
        ({"family": "Gamma"}, "Unknown family"),
        ({"family": "binomial(link='probit')"}, "canonical link"),
        ({"family": "binomial", "dispersion": 2}, "dispersion=1"),
        ({"family": "poisson", "dispersion": 0.5}, "at least 1"),
        ({"truth": "unstructured"}, "Unknown true structure"),
        ({"truth": "exchangable"}, "Did you mean 'exchangeable'"),
        ({"candidates": ["independence", "ar1"]}, "Add 'exchangeable' to candidates"),
        ({"candidates": ["ar1", "AR-M"]}, "two different candidates"),
        ({"criteria": "QCI"}, "Unknown criterion"),
        ({"n": 2}, "n of at least 3"),
        ({"n": 10**12}, "memory"),
        ({"m": 10**7}, "memory"),
        ({"m": 1}, "m must be a whole number of at least 2"),
        ({"latent": "yes"}, "True or False"),
    ],
)
def test_an_impossible_setting_is_refused_before_any_work(monkeypatch, setting, message):
    monkeypatch.setattr(runner, "dispatcher", None)
    with pytest.raises(pg.DataError, match=message):
        pg.studies.selection(**setting)


def test_the_printout_averages_over_alpha_and_the_plot_draws_each_criterions_curve():
    pytest.importorskip("matplotlib")
    study = pg.studies.selection(
        truth=["ar1", "independence"], alpha=[0.1, 0.6], n=[20, 30], reps=5, seed=1, workers=1
    )
    rows = study.table.query("truth == 'ar1' and criterion == 'CIC'")
    printed = next(line for line in str(study).splitlines() if line.startswith("CIC"))
    assert_allclose(np.array(printed.split()[1:], float), 100 * rows.groupby("n")["correct"].mean())
    panels = study.plot().axes
    assert (len(panels), panels[1].get_title()) == (4, "True structure AR(1), 30 clusters")
    (curve,) = (line for line in panels[1].lines if line.get_label() == "CIC")
    assert_allclose(curve.get_xydata(), rows.query("n == 30")[["alpha", "correct"]] * [1, 100])
    tied = [line.get_transform().transform((0.6, 100))[0] for line in panels[1].lines]
    assert (np.diff(tied) > 3).all()


def test_visits_go_missing_at_the_rates_asked_for():
    complete = ClusteredSamples(pg.gaussian(), (("time", 1.0),), 20_000, np.eye(4))
    rng = np.random.default_rng(1)
    problem = with_missed_visits(complete.draw(rng), 0.2, 0.1, rng)
    assert (problem.clusters.positions == problem.x[:, 0]).all()
    shares = np.bincount(problem.clusters.positions) / 20_000
    assert shares == pytest.approx(0.9 * 0.8 ** np.arange(4), abs=4 * 0.5 / 20_000**0.5)


def test_under_dropout_the_default_beats_the_moments_on_the_same_samples():
    settings = {"truth": "ar1", "alpha": 0.9, "n": 60, "m": 5, "criteria": ["GBIC"], "seed": 1}
    study = pg.studies.selection(dropout=[0, 0.2], estimator=["auto", "gee"], reps=60, **settings)
    correct = study.table.set_index(["dropout", "estimator"])["correct"]
    assert correct[0.2, "auto"] >= 0.95 > 0.85 > correct[0.2, "gee"]
    plain = pg.studies.selection(reps=60, **settings).table
    assert correct[0, "auto"] == correct[0, "gee"] == plain["correct"].item()
    assert "dropout" not in plain
    assert "dropout = 0.2, estimator = gee" in str(study).replace("\n", " ")
    assert len(study.plot().axes) == 4
    with pytest.raises(pg.DataError, match="gaps is a chance"):
        pg.studies.selection(gaps=1)
