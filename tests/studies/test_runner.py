import gc
import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import pygeesel as pg
from pygeesel.arguments import whole
from pygeesel.studies.batch import replicate_rngs
from pygeesel.studies.runner import run_study
from pygeesel.studies.settings import grid, real
from tests.studies.toy_design import Toy, Witness, toy_study


def test_the_table_has_the_closed_form_means_and_monte_carlo_errors():
    table = toy_study(centre=1.0, failure_rate=0.0, reps=4000, workers=1).table
    draw, positive = table.to_dict("records")
    assert draw["mean"] == pytest.approx(1, abs=4 / np.sqrt(4000))
    assert draw["mc_se"] == pytest.approx(1 / np.sqrt(4000), rel=0.05)
    share = positive["mean"]
    assert positive["mc_se"] == pytest.approx(np.sqrt(share * (1 - share) / 4000))


def test_a_setting_gives_the_same_rows_whatever_else_is_in_the_study():
    together = toy_study(centre=[3.0, 0.0, 1.0]).table.query("centre == 1")
    assert_frame_equal(
        together.reset_index(drop=True), toy_study(centre=1.0).table, check_exact=True
    )


def test_settings_and_seeds_each_have_their_own_random_numbers():
    tables = [toy_study(seed=seed).table.query("quantity == 'draw'") for seed in (1, 2)]
    assert len({round(sd, 9) for table in tables for sd in table["sd"]}) == 4


def test_a_drawn_seed_is_recorded_and_repeats_the_study():
    first = toy_study(seed=None)
    assert f"seed {first.seed}" in str(first)
    assert_frame_equal(toy_study(seed=first.seed).table, first.table, check_exact=True)


def test_a_repeated_setting_runs_once():
    assert len(toy_study(centre=[1.0, 1.0]).table) == 2


def test_failed_replicates_are_counted_and_printed_with_their_reason():
    study = toy_study(centre=0.0, failure_rate=0.25, reps=1000)
    (failure,) = study.failures.to_dict("records")
    assert failure["count"] == pytest.approx(250, abs=4 * np.sqrt(1000 * 0.25 * 0.75))
    assert set(study.table["failed"]) == {failure["count"]}
    assert f"{failure['count']} The toy fit failed." in str(study)


def test_a_setting_in_which_all_fail_keeps_a_row_and_warns():
    with pytest.warns(pg.PygeeselWarning, match="Every replicate failed in 1 of 2"):
        table = toy_study(centre=0.0, failure_rate=[1.0, 0.0], reps=10).table
    assert table["failed"].tolist() == [10, 0, 0]
    assert table["mean"].isna().tolist() == [True, False, False]
    assert list(table.columns) == list(toy_study().table.columns)


def test_a_study_without_any_result_prints_its_failures_and_refuses_to_plot():
    with pytest.warns(pg.PygeeselWarning):
        study = toy_study(failure_rate=1.0, reps=10)
    assert "20 The toy fit failed." in str(study)
    with pytest.raises(pg.FitError, match="nothing to plot"):
        study.plot()


def test_an_impossible_last_setting_is_refused_before_the_first_runs(tmp_path):
    scenarios = [Witness(folder=str(tmp_path)), Witness(centre=1e13, folder=str(tmp_path))]
    with pytest.raises(pg.DataError, match=r"centre=10000000000000.0.*too far out"):
        run_study(scenarios, reps=5, checkpoint=tmp_path / "study.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"reps": 0}, "reps must be a whole number of at least 1"),
        ({"reps": 2.5}, "reps must be"),
        ({"reps": True}, "reps must be"),
        ({"seed": -1}, "seed must be"),
        ({"seed": np.random.default_rng(0)}, "seed must be"),
        ({"workers": 0}, "workers must be"),
        ({"executor": 4}, "For local processes, use workers"),
        ({"checkpoint": True}, "path of a file"),
        ({"checkpoint": ""}, "path of a file"),
        ({"centre": []}, "centre is empty"),
        ({"centre": range(10**12)}, "more than 100,000 settings"),
    ],
)
def test_a_bad_argument_is_named(argument, message):
    with pytest.raises(pg.DataError, match=message):
        toy_study(**argument)


def test_settings_are_crossed_and_spelled_one_way():
    assert grid(a=np.array([1, 2]), b="xy") == [{"a": 1, "b": "xy"}, {"a": 2, "b": "xy"}]
    assert real("alpha", 0.1 + 0.2) == 0.3
    assert Toy(real("centre", -0.0)).stream() == Toy(real("centre", 0)).stream()
    assert repr(whole("n", 1e3, 1)) == "1000"
    with pytest.raises(pg.DataError, match="finite number above -1 and below 1, not nan"):
        real("alpha", float("nan"), -1, 1)


def test_memory_does_not_grow_with_the_number_of_replicates(monkeypatch):
    original, number, blocks = Toy.replicate, itertools.count(), []

    def replicate(self, rng):
        if next(number) in (70, 3570):
            gc.collect()
            blocks.append(sys.getallocatedblocks())
        return original(self, rng)

    monkeypatch.setattr(Toy, "replicate", replicate)
    toy_study(centre=0.0, reps=3600, workers=1)
    assert blocks[1] - blocks[0] < 500  # Less than one block for each batch in between.


def test_the_progress_bar_counts_replicates_and_is_off_in_logs(capsys):
    toy_study(progress=True)
    assert "200/200" in capsys.readouterr().err
    toy_study()
    assert capsys.readouterr().err == ""


def test_changing_the_table_does_not_change_the_study():
    study = toy_study()
    table = study.table
    table["mean"] = 99.0
    assert (study.table["mean"] < 2).all()


def test_plot_keeps_the_rows_asked_for_and_names_a_wrong_request():
    study = toy_study()
    assert study.plot(centre=1, quantity=["draw"]).index.tolist() == [2]
    with pytest.raises(pg.DataError, match="Did you mean 'centre'"):
        study.plot(center=1)
    with pytest.raises(pg.DataError, match=r"No row has centre=7. Choose from \[0.0, 1.0\]"):
        study.plot(centre=7)


@pytest.mark.parametrize("seed", [0, 1, 2**32, 2**128 - 1, 2**128, 3**200])
def test_a_replicates_generator_is_numpys_for_its_spawn_key(seed):
    scenario = SimpleNamespace(stream=lambda: (0, 1, 2**32 - 1, 0))
    for number, ours in enumerate(replicate_rngs(scenario, seed, range(3))):
        key = (*scenario.stream(), number)
        theirs = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        assert ours.random() == theirs.random()
        assert ours.spawn(2)[1].random() == theirs.spawn(2)[1].random()
