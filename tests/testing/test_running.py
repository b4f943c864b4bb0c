"""An R that is missing, stops or hangs."""

import psutil
import pytest

import pygeesel as pg
from pygeesel.inference.rscript import syntax
from tests.testing.cases import D

FIT = pg.glm("y ~ x", data=D)


def test_a_missing_r_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(pg.MissingExtraError, match=r"needs Rscript.*Install R"):
        pg.testing.compare_with_r(FIT)
    with pytest.raises(pg.MissingExtraError, match="does not exist yet"):
        pg.testing.compare_with_r(FIT, tmp_path / "r.json")
    with pytest.raises(pg.MissingExtraError, match="is not a program"):
        pg.testing.compare_with_r(FIT, rscript=tmp_path / "R")


def test_a_missing_package_is_named(rscript, monkeypatch):
    monkeypatch.setitem(syntax.PACKAGES, "sqrt", "notInstalled")
    with pytest.raises(pg.MissingExtraError, match=r'install.packages\("notInstalled"\)'):
        pg.testing.compare_with_r(FIT.update(". ~ sqrt(t)"))


def test_an_error_of_r_is_quoted_and_not_recorded(rscript, tmp_path):
    fit = FIT.update(". ~ splines::log(t)")
    with pytest.raises(pg.testing.RError, match=r"(?s)R stopped.*not an exported object"):
        pg.testing.compare_with_r(fit, tmp_path / "r.json")
    assert list(tmp_path.iterdir()) == []


def test_a_program_that_gives_no_answers_is_no_match(stand_in):
    program = stand_in("import sys; print(sys.argv[1:], file=sys.stderr)")
    with pytest.raises(pg.testing.RError, match=r"(?s)no answers.*\['--vanilla', 'model.R'\]"):
        pg.testing.assert_matches_r(FIT, rscript=program)


def test_a_hung_r_is_stopped_with_its_children(stand_in, tmp_path):
    note = tmp_path / "child"
    program = stand_in(
        f"import os, time\nif pid := os.fork(): open({str(note)!r}, 'w').write(str(pid))\n"
        "time.sleep(60)"
    )
    with pytest.raises(pg.testing.RError, match=r"did not finish in 2 seconds.*timeout="):
        pg.testing.compare_with_r(FIT, rscript=program, timeout=2)
    try:
        child = psutil.Process(int(note.read_text()))
        psutil.wait_procs([child], timeout=0.5)
        assert child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        pass


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((D,), "Expected a fit"),
        ((FIT, True), "record must be"),
        ((FIT, "no/such/r.json"), "folder"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(pg.DataError, match=words):
        pg.testing.compare_with_r(*arguments)
