import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import pygeesel as pg
from pygeesel.io import atomic
from pygeesel.studies import checkpoint, runner
from tests.studies.toy_design import Toy, toy_study

ROOT = Path(__file__).parents[2]


def interrupt_after(patch, replicates):
    """Press Ctrl-C in the replicate after this many, and return the list of those that ran."""
    original, ran = Toy.replicate, []

    def replicate(self, rng):
        if len(ran) == replicates:
            raise KeyboardInterrupt
        ran.append(self)
        return original(self, rng)

    patch.setattr(Toy, "replicate", replicate)
    return ran


def save_after_every_batch(patch):
    patch.setattr(runner, "SAVE_SECONDS", 0)
    patch.setattr(runner, "WORK_PER_SAVE", 0)


def finished_in(path):
    finished = json.loads(path.read_text())["study"]["finished"]
    return sum(piece["stop"] - piece["start"] for pieces in finished for piece in pieces)


@given(st.integers(0, 39))
def test_a_study_interrupted_at_any_replicate_resumes_without_repeating_work(stop):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        path = Path(folder, "study.json")
        interrupt_after(patch, stop)
        with pytest.raises(KeyboardInterrupt):
            toy_study(reps=20, checkpoint=path, workers=1)
        saved = finished_in(path)
        assert stop - Toy().batch_size < saved <= stop
        patch.undo()
        ran = interrupt_after(patch, None)
        resumed = toy_study(reps=20, checkpoint=path, workers=1)
        assert len(ran) == 40 - saved
    assert_frame_equal(resumed.table, toy_study(reps=20).table, check_exact=True)


def test_ctrl_c_without_a_checkpoint_saves_one_and_names_it(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with monkeypatch.context() as patch:
        interrupt_after(patch, 30)
        with pytest.raises(KeyboardInterrupt, match="28 of 200 replicates are saved") as stopped:
            toy_study(seed=None, workers=1)
    (path,) = tmp_path.iterdir()
    assert str(path) in str(stopped.value)
    resumed = toy_study(seed=None, checkpoint=path)
    assert_frame_equal(resumed.table, toy_study(seed=resumed.seed).table, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_script_without_a_main_guard_survives_kill_and_ctrl_c_and_leaves_no_worker(tmp_path):
    path, script = tmp_path / "study.json", tmp_path / "script.py"
    script.write_text(
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"sys.path.insert(0, {str(ROOT)!r})\n"
        "from pygeesel.studies import runner\n"
        "from tests.studies.toy_design import toy_study\n"
        "runner.SAVE_SECONDS = 0\n"
        "print('started', flush=True)\n"
        f"toy_study(reps=2000, pause=0.01, workers=2, checkpoint={str(path)!r})\n"
    )
    saved = 0
    for ctrl_c in (False, True):
        with subprocess.Popen(
            [sys.executable, script],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            while not path.exists() or finished_in(path) <= saved:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            assert len(psutil.Process(process.pid).children()) == 2
            if ctrl_c:
                os.killpg(process.pid, signal.SIGINT)
            else:
                process.kill()
            # The workers share the error pipe, so this returns only once they have ended too.
            output, errors = process.communicate(timeout=120)
        saved = finished_in(path)
        assert output == "started\n"
        assert errors.count("Traceback") == ctrl_c
    assert f"{saved:,} of 4,000 replicates are saved" in errors
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "sleep", lambda seconds: None)
        resumed = toy_study(reps=2000, pause=0.01, workers=1, checkpoint=path)
    unbroken = toy_study(reps=2000, workers=1)
    assert_frame_equal(resumed.table, unbroken.table, check_exact=True)
    assert_frame_equal(resumed.failures, unbroken.failures)


def test_a_full_disk_leaves_the_last_checkpoint_whole(monkeypatch, tmp_path):
    path, fsync, writes = tmp_path / "study.json", os.fsync, []

    def fill_up(descriptor):
        writes.append(descriptor)
        if len(writes) > 2:
            raise OSError(28, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        save_after_every_batch(patch)
        patch.setattr(os, "fsync", fill_up)
        with pytest.warns(pg.PygeeselWarning, match="No space left") as caught:
            study = toy_study(checkpoint=path)
    going_on, at_the_end = (str(warning.message) for warning in caught)
    assert "goes on" in going_on and "could not be saved" in at_the_end
    assert_frame_equal(study.table, toy_study().table, check_exact=True)
    assert (list(tmp_path.iterdir()), finished_in(path)) == ([path], 7)
    assert_frame_equal(toy_study(checkpoint=path).table, toy_study().table, check_exact=True)


def lock_checkpoint(patch, path, locked):
    """Refuse to replace the file on those tries, counted from 1, for which ``locked`` is true."""
    replace, tries = os.replace, itertools.count(1)

    def refuse(draft, target):
        if Path(target).name == path.name and locked(next(tries)):
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    patch.setattr(os, "replace", refuse)
    patch.setattr(atomic, "_PAUSES", (0, 0))
    save_after_every_batch(patch)


def test_a_lock_that_outlasts_the_retries_warns_and_a_later_save_catches_up(monkeypatch, tmp_path):
    path = tmp_path / "study.json"
    lock_checkpoint(monkeypatch, path, lambda attempt: 2 <= attempt <= 4)
    with pytest.warns(pg.PygeeselWarning, match="Access is denied.*goes on") as caught:
        study = toy_study(checkpoint=path)
    assert (len(caught), finished_in(path)) == (1, 200)
    assert_frame_equal(study.table, toy_study().table, check_exact=True)


def test_a_study_whose_checkpoint_stays_locked_is_returned_and_saved_aside(monkeypatch, tmp_path):
    path = tmp_path / "study.json"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    lock_checkpoint(monkeypatch, path, lambda attempt: attempt > 1)
    with pytest.warns(pg.PygeeselWarning) as caught:
        study = toy_study(checkpoint=path)
    spare = Path(str(caught[-1].message).rpartition("with the checkpoint ")[2])
    assert (finished_in(path), finished_in(spare)) == (0, 200)
    assert_frame_equal(study.table, toy_study().table, check_exact=True)


def test_a_stored_version_1_checkpoint_still_resumes(monkeypatch, tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("checkpoint_v1.json"), tmp_path))
    stored = json.loads(path.read_text())
    assert (stored["format_version"], finished_in(path)) == (1, 28)
    monkeypatch.setattr(checkpoint, "software", lambda: stored["study"]["software"])
    assert_frame_equal(toy_study(reps=30, checkpoint=path).table, toy_study(reps=30).table)


def test_resuming_with_other_software_warns(monkeypatch, tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint_v1.json"), tmp_path)
    monkeypatch.setattr(checkpoint, "software", lambda: {"pygeesel": "99"})
    with pytest.warns(pg.PygeeselWarning, match="written with pygeesel 0.1.0"):
        toy_study(reps=30, checkpoint=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 6}, "seed is 5 there and 6 here"),
        ({"reps": 101}, "reps is 100 there and 101 here"),
        ({"centre": [0.0, 2.0]}, "centre is 1.0 there and 2.0 here"),
        ({"centre": 0.0}, "the number of settings is 2 there and 1 here"),
    ],
)
def test_a_checkpoint_of_another_study_is_named_and_left_untouched(tmp_path, change, message):
    path = tmp_path / "study.json"
    toy_study(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(pg.DataError, match=re.escape(path.name) + ".*" + message):
        toy_study(checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: b"", "damaged"),
        (lambda text: b"y,x\n1,2\n", "not a study checkpoint"),
        (lambda text: text[:150] + b"\xff\xfe" + text[152:], "not valid JSON"),
        (lambda text: text[:100] + b'","a":' + b"[" * 100_000, "not valid JSON"),
        (lambda text: text.replace(b'"total": [', b'"total": [1, '), "checksum"),
        (lambda text: text.replace(b'"format_version": 1', b'"format_version": 2'), "version 2"),
    ],
)
def test_a_damaged_checkpoint_is_named_and_left_untouched(tmp_path, damage, message):
    path = tmp_path / "study.json"
    toy_study(checkpoint=path)
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    with pytest.raises(pg.DataError, match=re.escape(path.name) + ".*" + message):
        toy_study(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_place_that_cannot_take_a_checkpoint_is_refused_before_any_work(monkeypatch, tmp_path):
    ran = interrupt_after(monkeypatch, None)
    with pytest.raises(pg.DataError, match="does not exist"):
        toy_study(checkpoint=tmp_path / "absent" / "study.json")
    with pytest.raises(pg.DataError, match="is not a file"):
        toy_study(checkpoint=tmp_path)
    assert not ran
