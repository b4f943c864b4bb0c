"""A folder of Parquet files gives what one file gives, and its rows stay where they are."""

import _thread
import os
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pygeesel.formula.partitioned.pieces import Schema
from pygeesel.runtime import scheduler
from tests.cli.test_reports import Page

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

MODEL = "'y ~ lbase + trt' --family poisson"
GEE = f"{MODEL} --id subject --waves period"


def written(folder, data, count=3):
    os.makedirs(folder, exist_ok=True)
    for i, rows in enumerate(np.array_split(np.arange(len(data)), count)):
        data.iloc[rows].to_parquet(f"{folder}/part.{i}.parquet")


@pytest.fixture
def folder(run, epilepsy):
    written("parts", epilepsy)
    Path("parts/_SUCCESS").touch()


@pytest.fixture
def uncollected(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("The rows were collected.")

    monkeypatch.setattr(dd.DataFrame, "compute", refuse)


def assert_same(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key, value in theirs.items():
        if isinstance(value, dict):
            assert_same(ours[key], value)
        elif isinstance(value, float):
            assert ours[key] == pytest.approx(value, rel=1e-8, abs=1e-12), key
        else:
            assert ours[key] == value, key


@pytest.mark.parametrize(
    "line",
    [
        f"glm {{}} {MODEL} --cluster subject --confint",
        f"gee {{}} {GEE} --corstr exchangeable --vcov mancl-derouen",
        f"geeglm {{}} {GEE} --corstr ar1 --subset 'age < 40'",
        f"select {{}} {GEE} --criterion CIC",
    ],
)
def test_a_folder_gives_the_fit_of_one_file(run, run_json, folder, uncollected, line):
    assert_same(run_json(line.format("parts")), run_json(line.format("trial.csv")))
    assert run(line.format("parts")).stderr == ""


@pytest.mark.parametrize("line", [f"glm parts {MODEL}", f"geeglm parts/ {GEE}"])
def test_a_report_and_a_plot_need_no_rows(run, folder, uncollected, line):
    assert run(f"{line} -o out.html --plot out.png").stderr == ""
    page = Page("out.html")
    assert len(page.sources) == 1
    assert any(
        text.startswith("parts is a folder of Parquet files. The fit uses 236 rows.")
        for text in page.texts
    )


def test_an_index_is_a_column_only_if_it_has_a_name(run_json, epilepsy):
    data = epilepsy[["y", "lbase", "subject"]].sample(frac=1, random_state=1)
    written("odd [1]*", data)
    written("named", data.set_index("subject"))
    dd.from_pandas(data, npartitions=2, sort=False).to_parquet("dask")
    expected = run_json("glm trial.csv 'y ~ lbase + subject'")["coefficients"]
    for name in ("'odd [1]*'", "named", "dask"):
        assert run_json(f"glm {name} 'y ~ .'")["coefficients"] == pytest.approx(expected)


def test_the_names_of_subfolders_are_columns(run_json, epilepsy):
    epilepsy.to_parquet("age=0", partition_cols=["trt"])
    shown = run_json("glm age=0 'y ~ trt + age'")["coefficients"]
    assert shown == pytest.approx(run_json("glm trial.csv 'y ~ trt + age'")["coefficients"])


def test_a_subfolder_may_stand_for_missing_values(run_json, epilepsy):
    data = epilepsy.assign(trt=epilepsy.trt.astype(object).mask(epilepsy.subject % 7 == 0))
    data.to_parquet("arms", partition_cols=["trt"])
    data.to_parquet("arms.parquet")
    ours, theirs = (run_json(f"gee {name} {GEE}") for name in ("arms", "arms.parquet"))
    assert_same(ours["coefficients"], theirs["coefficients"])


def test_a_factor_keeps_its_order(run_json, epilepsy):
    data = epilepsy.assign(
        arm=pd.Categorical(epilepsy.trt, ["progabide", "placebo"]),
        visit=pd.Categorical(epilepsy.period.astype(str), list("2413"), ordered=True),
    )
    written("parts", data)
    data.to_parquet("one.parquet")
    line = "glm {} 'y ~ arm + visit'"
    assert_same(run_json(line.format("parts")), run_json(line.format("one.parquet")))


def test_the_categories_of_polars_are_read_as_in_one_file(run_json, epilepsy):
    import polars as pl

    os.mkdir("parts")
    words = np.where(epilepsy.trt == "placebo", "z", "a")
    grades = np.array(["lo", "mid", "hi"])[epilepsy.period % 3]
    data = pl.DataFrame(
        {"y": epilepsy.y.to_numpy(), "arm": words, "grade": grades},
        schema_overrides={"arm": pl.Categorical, "grade": pl.Enum(["lo", "mid", "hi"])},
    )
    data.write_parquet("one.parquet")
    data[:100].write_parquet("parts/0.parquet")
    data[100:].write_parquet("parts/1.parquet")
    line = "glm {} 'y ~ arm + grade'"
    assert_same(run_json(line.format("parts")), run_json(line.format("one.parquet")))


@pytest.mark.parametrize("number", [0, 1, 2])
@pytest.mark.parametrize("fault", ["cut short", "lacks"])
def test_a_bad_file_is_named(run, folder, epilepsy, number, fault):
    path = Path(f"parts/part.{number}.parquet")
    if fault == "lacks":
        epilepsy.drop(columns="lbase").to_parquet(path)
    else:
        path.write_bytes(path.read_bytes()[:-30])
    expected = f"{path.name} lacks the column 'lbase'" if fault == "lacks" else f"{path.name}: "
    assert expected in run(f"glm parts {MODEL}", 3).stderr


def test_a_file_of_another_kind_is_not_passed_over_in_silence(run, folder):
    Path("parts/more.csv").touch()
    assert "more.csv" in run(f"glm parts {MODEL}").stderr


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (f"glm parts {MODEL} --check-r", 3, "--check-r needs all the rows"),
        (f"select parts {GEE} --stability 0", 3, "--stability needs all the rows"),
        (f"gee parts {GEE} --plot p.png --plot-kind diagnostics", 3, "diagnostics needs all"),
        (f"glm parts {MODEL} --sep ,", 3, "--sep , does not apply to a folder"),
        (f"glm parts {MODEL} --long y", 3, "--long does not apply to a folder"),
        (f"glm parts {MODEL} --per-row parts/rows", 3, "would become part of the data"),
        (f"glm parts {MODEL} --per-row trial.csv", 3, "it exists"),
        (f"glm trial.csv {MODEL} --per-row trial.csv", 3, "would replace an input file"),
        (f"glm trial.csv {MODEL} --scheduler ''", 2, "--scheduler goes with a folder"),
        ("alr parts 'y ~ trt' --id subject", 3, "Only glm, gee, geeglm and select"),
        ("describe parts", 3, "Only glm, gee, geeglm and select"),
        (f"glm empty {MODEL}", 3, "has no file whose name ends in .parquet"),
        ("glm parts 'y ~ lbas'", 3, "Did you mean 'lbase'"),
    ],
)
def test_what_a_folder_cannot_give_is_refused(run, folder, line, code, message):
    os.mkdir("empty")
    assert message in run(line, code).stderr


def test_the_missing_extra_is_named(run, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.dataframe", None)
    assert 'pip install ".[dask]"' in run(f"glm parts {MODEL}", 6).stderr


@pytest.mark.parametrize("line", [f"glm {{}} {MODEL}", f"geeglm {{}} {GEE} --corstr ar1"])
def test_values_by_row_are_written_by_partitions(run, folder, uncollected, epilepsy, line):
    line += " --subset 'age < 40'"
    assert run(f"{line.format('parts')} --per-row rows").stderr == ""
    run(f"{line.format('trial.csv')} --per-row rows.csv")
    ours, theirs, used = pd.read_parquet("rows"), pd.read_csv("rows.csv"), epilepsy.age < 40
    assert len(os.listdir("rows")) == 3
    assert list(theirs.row) == list(np.flatnonzero(used) + 1)
    responses = theirs.fitted_values + theirs.response_residuals
    np.testing.assert_allclose(responses, epilepsy.y[used], atol=1e-9)
    pd.testing.assert_frame_equal(ours.reset_index(drop=True), theirs, rtol=1e-8)


def test_a_model_that_needs_all_the_rows_says_so(run, folder):
    assert "collected" in run("glm parts 'y ~ rank(age)' --per-row rows").stderr
    assert list(pd.read_parquet("rows").row) == list(range(1, 237))
    line = "select parts 'pmin(y, 2) ~ 1' --id subject --family ordinal --candidates uniform,RC"
    assert "main needs" not in (said := run(line).stderr)
    assert "collected in memory" in said


@pytest.fixture
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path_factory.mktemp("dask")),
        **options,
    ) as cluster:
        yield cluster


def watch_reads(monkeypatch, action):
    read = Schema.read

    def watched(*arguments):
        action()
        return read(*arguments)

    monkeypatch.setattr(Schema, "read", watched)


def test_the_scheduler_gets_all_the_passes(run_json, folder, cluster, monkeypatch):
    line, workers = f"geeglm {{}} {GEE} --corstr exchangeable", []
    watch_reads(monkeypatch, lambda: workers.append(distributed.get_worker().address))
    shown = run_json(f"{line.format('parts')} --scheduler {cluster.scheduler_address}")
    assert_same(shown, run_json(line.format("trial.csv")))
    assert set(workers) == {cluster.workers[0].address}
    assert "scheduler" not in sys.modules["dask"].config.config


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_leaves_the_other_files_unread(run, epilepsy, monkeypatch, request, on_cluster):
    def action():
        begun.append(None)
        if len(begun) == 2:
            _thread.interrupt_main()
        time.sleep(0.05)

    written("parts", epilepsy, 59)
    begun, line = [], f"glm parts {MODEL} -o out.txt"
    if on_cluster:
        line += f" --scheduler {request.getfixturevalue('cluster').scheduler_address}"
    watch_reads(monkeypatch, action)
    assert run(line, 130).stderr.endswith("Interrupted.\n")
    time.sleep(0.3)
    count = len(begun)
    time.sleep(0.2)
    assert count == len(begun) < 59
    assert not os.path.exists("out.txt")


def test_a_scheduler_that_does_not_answer_is_reported(run, folder, monkeypatch):
    monkeypatch.setattr(scheduler, "CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        failed = run(f"glm parts {MODEL} --scheduler {address}", 3)
    assert "Cannot reach a Dask scheduler" in failed.stderr
