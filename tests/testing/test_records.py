"""Records of R's answers. Those in tests/recorded/checks must open in every later release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pygeesel as pg
from pygeesel.inference.fit import r_script

RECORDS = Path(__file__).parents[1] / "recorded" / "checks"


def kept_fits():
    trial = pg.datasets.epilepsy()
    trial["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(14 * trial.period, "D")
    trial["old"] = trial.age > 30
    formula, rows = "y ~ log(base/k) + trt + old + day", np.arange(8, len(trial))
    options = {"subset": rows, "contrasts": {"trt": [1, -1]}, "env": {"k": 4}}
    return {
        "glm": pg.glm(formula, "quasipoisson", trial, "1/period", epsilon=1e-10, **options),
        "gee": pg.gee(formula, "subject", trial, "poisson", "AR-M", 2, tol=1e-8, **options),
        "geeglm": pg.geeglm("y ~ trt", "poisson", trial, "subject", "day", corstr="ar1"),
    }


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    return Path(shutil.copy(RECORDS / "version_1_geeglm.json", tmp_path / "r.json"))


def test_records_of_version_1_need_no_r(record):
    for name, fit in kept_fits().items():
        pg.testing.assert_matches_r(fit, RECORDS / f"version_1_{name}.json")


def test_a_new_record_gives_the_table_that_r_gave(rscript, tmp_path, monkeypatch, epilepsy):
    fit = pg.glm("y ~ lbase + I(2 * lbase)", "quasipoisson", epilepsy)
    live = pg.testing.compare_with_r(fit, record=tmp_path / "r.json")
    json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    monkeypatch.setenv("PATH", "")
    again = pg.testing.compare_with_r(fit, record=tmp_path / "r.json")
    assert again.matches and str(again) == str(live)
    pd.testing.assert_frame_equal(again.tidy(), live.tidy(), check_exact=True)


def test_a_wrong_fit_fails_against_its_record(record, monkeypatch):
    fit = kept_fits()["geeglm"]
    monkeypatch.setattr(type(fit), "scale", fit.scale * 1.00001)
    with pytest.raises(AssertionError, match="no documented reason: scale"):
        pg.testing.assert_matches_r(fit, record)


@pytest.mark.parametrize(
    "changes",
    [
        {"formula": ". ~ . - 1"},
        {"family": "poisson(identity)"},
        {"corstr": "exchangeable"},
        {"epsilon": 1e-5},
        {"subset": "y < 100"},
        {"weights": np.full(236, 2)},
        {"contrasts": "contr.sum"},
        {"std_err": "jack"},
        {"id_runs": True},
    ],
)
def test_another_call_makes_a_record_stale(record, changes):
    before = record.read_bytes()
    with pytest.raises(pg.DataError, match=r"stale: .*call changed.*delete the file"):
        pg.testing.compare_with_r(kept_fits()["geeglm"].update(**changes), record)
    assert record.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:300], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a record"),
        (lambda text: text.replace("236.0", "235.0"), "damaged or was edited"),
        (lambda text: text.replace('"checksum"', '"sum"'), "damaged or was edited"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_record_is_refused(record, damage, words):
    record.write_text(damage(record.read_text()))
    with pytest.raises(pg.DataError, match=words):
        pg.testing.compare_with_r(kept_fits()["geeglm"], record)


def test_a_record_survives_a_formatter(record):
    content = json.dumps(json.loads(record.read_text()), indent=4, sort_keys=True)
    record.write_bytes(content.replace("236.0", "236").replace("\n", "\r\n").encode())
    assert pg.testing.compare_with_r(kept_fits()["geeglm"], record)


def test_the_hashes_see_the_values_and_not_the_kind_of_frame():
    columns = {
        "y": [0.1, 2.0, 3.5, 1.0, 7.0, 2.0, 1.0, 5.0],
        "n": [1, 5, None, 2, 8, 3, 4, 4],
        "g": ["b", "A", "b", "A", "b", "A", None, "b"],
        "flag": [True, False, True, True, False, False, True, True],
        "day": np.arange(8).astype("datetime64[D]").tolist(),
    }

    def hashes(data, formula="y ~ n + g + flag + day"):
        return r_script(pg.glm(formula, data=data)).hashes

    frame, expected = pd.DataFrame(columns), hashes(columns)
    for same in (
        frame,
        frame.convert_dtypes().iloc[:, ::-1].assign(unused=1).set_axis(range(9, 17)),
        frame.assign(g=pd.Categorical(frame.g, ["A", "b"]), day=pd.to_datetime(frame.day)),
        pl.DataFrame(columns),
        pl.DataFrame(columns).to_arrow(),
    ):
        assert hashes(same) == expected
    assert hashes(frame, "y~n+g+ `flag`+day # the same") == expected
    for other in (
        frame.assign(y=np.nextafter(frame.y, 9)),
        frame.assign(g=pd.Categorical(frame.g, ["b", "A"])),
        frame.assign(g=frame.g.fillna("NA")),
        frame.assign(flag=frame.flag.astype(int)),
        frame[::-1],
    ):
        assert hashes(other)["data"] != expected["data"]
