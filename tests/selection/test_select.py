import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

MODEL = "y ~ lbase + trt + lage"


@pytest.fixture
def trial(epilepsy):
    return epilepsy.query("subject != 49")


def select(data, *arguments, **options):
    return pg.select_corstr(MODEL, "subject", data, "poisson", *arguments, **options)


def test_the_best_fit_is_a_plain_gee_fit(trial):
    chosen = select(trial)
    alone = pg.gee(MODEL, "subject", trial, "poisson", "exchangeable", tol=1e-8, maxiter=100)
    assert (chosen.best, chosen.failures) == ("exchangeable", {})
    assert str(chosen.fit.summary()) == str(alone.summary())
    assert_allclose(chosen.table["exchangeable"], pg.criteria(alone))
    assert select(trial, criterion="CIC").best == "ar1"
    assert select(trial, criterion="BGPC").criterion == "GBIC"


def test_a_tie_goes_to_the_simpler_structure_and_is_shown(trial):
    chosen = select(trial, ["exchangeable", "independence"], "CIC")
    assert chosen.best == "independence"
    assert list(chosen.ties) == ["QIC", "QICu", "CIC", "PT", "WR", "RMR"]
    lines = {line.split()[0]: line.split()[1:] for line in str(chosen).splitlines() if line}
    assert lines["CIC"] == ["7.14411", "=", "7.14411", "*"]
    assert lines["SC"] == ["227.674", "*", "228.000"]
    assert str(chosen).endswith("Best by CIC: independence (tied with exchangeable)")


def test_candidates_keep_the_labels_they_were_given(trial):
    chosen = select(trial, ["ar1", "AR-M", "stat_M_dep", "stationary", "exch"], Mv=2)
    sizes = {label: len(fit.alpha) for label, fit in chosen.fits.items()}
    assert sizes == {"ar1": 1, "AR-M": 2, "stat_M_dep": 2, "stationary": 3, "exch": 1}


def test_a_failed_candidate_is_listed_while_the_others_go_on(trial):
    impossible = np.where(np.eye(4), 1, -0.5)
    with pytest.warns(pg.PygeeselWarning, match="without these candidates"):
        chosen = select(trial, ["fixed", "ar1", "independence"], R=impossible)
    assert chosen.best == "ar1"
    assert "not positive definite" in chosen.failures["fixed"]
    assert "Failed: fixed. The fixed working correlation is not positive" in str(chosen)
    assert chosen.table["fixed"].isna().all()
    assert list(chosen.fits) == ["ar1", "independence"]


def test_a_candidate_that_does_not_converge_cannot_win(trial):
    with pytest.warns(pg.PygeeselWarning):
        chosen = select(trial, criterion="CIC", maxiter=2)
    assert "did not converge in 2 iterations" in chosen.failures["ar1"]
    assert chosen.best == "independence"


def test_an_undefined_criterion_gives_its_reason(trial):
    with pytest.warns(pg.PygeeselWarning, match="no EBIC, since the structure is not"):
        chosen = select(trial, ["unstructured", "exchangeable"], "EBIC")
    assert chosen.best == "exchangeable"
    assert "No EAIC or EBIC for unstructured" in str(chosen)


def test_a_criterion_that_is_infinite_for_all_chooses_nothing(trial):
    few = trial[trial.subject.isin([1, 5, 8, 30, 35, 43])]
    assert select(few).choices["EBIC"] is None
    with pytest.raises(pg.FitError, match="No candidate has a finite EBIC"):
        select(few, criterion="EBIC")


def test_close_values_print_with_enough_digits_to_tell_them_apart(trial):
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    chosen = select(trial, ["fixed", "independence"], R=1e-6**lags)
    cells = next(line for line in str(chosen).splitlines() if line.startswith("GPC")).split()
    assert cells[2] == "*"
    assert float(cells[1]) < float(cells[3])


def test_stability_equals_selections_on_the_same_resamples(trial):
    rng, groups = np.random.default_rng(5), [rows for _, rows in trial.groupby("subject")]
    picks = []
    for _ in range(12):
        drawn = enumerate(rng.integers(58, size=58))
        picks.append(select(pd.concat(groups[k].assign(subject=i) for i, k in drawn)).choices)
    shares = select(trial).stability(12, seed=5, criterion=["GBIC", "CIC", "G"])
    for name, row in shares.iterrows():
        assert row.to_dict() == {c: np.mean([p[name] == c for p in picks]) for c in row.index}
    assert select(trial).stability(12, seed=5).tolist() == shares.loc["GBIC"].tolist()


def test_stability_survives_a_lost_level_and_counts_failures(trial):
    rare = trial.assign(trt=np.where(trial.subject == 1, "rare", "common"))
    with pytest.warns(pg.PygeeselWarning, match="degenerate"):
        chosen = select(rare)
    assert chosen.stability(20, seed=0).sum() == pytest.approx(1)
    with pytest.warns(pg.PygeeselWarning):
        chosen = select(trial, ["fixed", "ar1"], R=np.where(np.eye(4), 1, -0.5))
    with pytest.warns(pg.PygeeselWarning, match="fixed failed in 5"):
        assert chosen.stability(5, seed=0).attrs["failed"] == {"fixed": 5, "ar1": 0}


def test_a_selection_pickles_and_cannot_be_altered(trial):
    chosen = select(trial)
    before, table = str(chosen), chosen.table
    table.iloc[:] = 0
    chosen.fits.clear()
    assert str(pickle.loads(pickle.dumps(chosen))) == str(chosen) == before


def test_the_notebook_view_escapes_the_formula(trial):
    chosen = pg.select_corstr("y ~ `<b>`", "subject", trial.assign(**{"<b>": trial.lbase}))
    assert "&lt;b&gt;" in chosen._repr_html_()
    assert "<b>" not in chosen._repr_html_()


def test_the_plot_puts_each_criterions_best_at_zero(trial):
    chosen = select(trial)
    lines = {line.get_label(): line.get_xdata() for line in chosen.plot().axes[0].lines}
    for row, label in enumerate(chosen.choices.values()):
        assert np.asarray(lines[label])[row] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "GBCI"}, "Did you mean 'GBIC'"),
        ({"candidates": ["exchangable"]}, "Did you mean 'exchangeable'"),
        ({"candidates": []}, "empty"),
        ({"candidates": ["ar1", "ar1"]}, "twice"),
        ({"candidates": ["fixed"]}, "needs R"),
        ({"Mv": 2}, "No candidate uses Mv"),
        ({"tol": -1}, "tol must be a positive"),
    ],
)
def test_bad_arguments_are_refused(trial, options, message):
    with pytest.raises(pg.DataError, match=message):
        select(trial, **options)
