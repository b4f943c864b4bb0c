import pytest

import pygeesel as pg
from pygeesel.studies import runner


class Checked(Exception):
    pass


def settings_of(monkeypatch, name):
    def stop(ledger):
        raise Checked(len(ledger.scenarios), ledger.reps)

    monkeypatch.setattr(runner, "_check_settings", stop)
    with pytest.raises(Checked) as checked:
        pg.studies.run(name)
    return checked.value.args


@pytest.mark.parametrize(
    ("name", "settings", "reps"),
    [
        ("patarini-gaussian", 9 * (2 * 15 + 1), 10_000),
        ("patarini-poisson", 9 * (2 * 15 + 1), 10_000),
        ("patarini-binary", 9 * (2 * 11 + 1), 10_000),
        ("zhu-binary", 15, 1000),
        ("zhu_poisson_stationary", 15, 1000),
        ("panizza-regular", 6, 1000),
        ("panizza-irregular", 6, 1000),
    ],
)
def test_a_preset_has_its_papers_number_of_settings_and_replicates(
    monkeypatch, name, settings, reps
):
    assert settings_of(monkeypatch, name) == (settings, reps)


def test_the_presets_cover_the_five_papers_and_the_four_designs():
    presets = pg.studies.presets()
    authors = {name.split("-")[0] for name in presets["name"]}
    assert authors >= {"patarini", "zhu", "panizza", "viti", "guderzo"}
    designs = {"selection", "spatial_coverage", "robust_coverage", "rsq_curves"}
    assert designs <= set(presets["design"]) <= set(pg.studies.__all__)


@pytest.mark.parametrize("name", ["patarini-poisson", "patarini-binary", "zhu-binary-stationary"])
def test_the_strongest_correlation_of_a_preset_can_be_simulated(name):
    arguments = pg.studies.presets().set_index("name").loc[name, "arguments"]
    m = 3 if name.startswith("zhu") else 12
    table = pg.studies.run(name, alpha=max(arguments["alpha"]), n=50, m=m, reps=1, seed=1).table
    assert not table["failed"].any()


def test_an_unknown_study_or_setting_names_the_nearest():
    with pytest.raises(pg.DataError, match="Did you mean 'zhu-binary'"):
        pg.studies.run("zhu-binari")
    with pytest.raises(pg.DataError, match="Did you mean 'alpha'"):
        pg.studies.run("zhu-binary", alfa=0.3)
