"""The files that to_r writes."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from pygeesel.formula.parser import parse
from pygeesel.formula.spelling import spell_name, spell_string
from pygeesel.formula.table import Table
from pygeesel.inference.rscript.rds import Frame, serialise
from pygeesel.inference.rscript.syntax import r_expression
from tests.testing.batch import quietly
from tests.testing.cases import D


def odd_texts(marker):
    call = f'file.create("{marker}")'
    texts = [call, f'"); {call}; ("', f"`+{call}+`", f"a\\`+{call}+`", f"a\n{call}\n#", f"'+{call}"]
    return [*texts, "back\\", "{inputs}", "é 中", "\u202eb", "NA", "function"]


@pytest.mark.parametrize("function", ["glm", "geeglm"])
def test_odd_names_and_levels_stay_data_in_any_locale(function, rscript, tmp_path, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    texts, rng = odd_texts(tmp_path / "marker"), np.random.default_rng(1)
    data = pd.DataFrame({name: rng.uniform(1, 2, len(D)) for name in texts})
    data = data.assign(y=D.y, level=rng.choice(texts, len(D)), case=D.word)
    data[texts[1]], data[texts[2]] = D.id.map(lambda i: f"{texts[1]}{i}"), D.g
    names = [spell_name(name) for name in texts[2:] if name != "\u202eb"]
    formula = (
        f"y ~ {' + '.join(names)} + relevel(level, {spell_string(texts[4])}) + paste0(case, 1)"
    )
    arguments = {"weights": texts[0], "offset": "\u202eb", "contrasts": {texts[2]: "contr.sum"}}
    arguments |= {"subset": f"level != {spell_string(texts[1])}"}
    arguments |= {"id": texts[1]} if function == "geeglm" else {}
    fit = quietly(getattr(pg, function), formula, data=data, **arguments)
    quietly(pg.testing.assert_matches_r, fit)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("code", ["system('x')", "a %o% b", "utils::log(x)", "I(eval(x))", "~x"])
def test_only_the_functions_of_the_table_are_printed(code):
    with pytest.raises(pg.DataError, match="no counterpart of the function"):
        r_expression(parse(code))


def test_r_reads_every_bit_and_type(r, tmp_path):
    bits = np.random.default_rng(1).integers(0, 2**64, 500, np.uint64).view(float)
    doubles = np.r_[bits[np.isfinite(bits)], 5e-324, -0.0, np.inf, 0.1]
    table = Table(
        {
            "text": ["NA", None, "é\n"],
            "factor": pd.Categorical(["a", None, "b"], ["b", "z", "a"], ordered=True),
            "flag": [True, None, False],
            "whole": [1, None, -3],
            "large": [2**31, None, 1],
            "day": pd.to_datetime(["1960-02-29", None, "2024-01-01"]),
        }
    )
    frame = Frame({name: table.vector(name) for name in table.names}, 3)
    content = serialise({"d": frame, "x": Table({"x": doubles}).vector("x")})
    (tmp_path / "data.rds").write_bytes(content)
    assert (
        r("v <- readRDS(path); v$x", path=str(tmp_path / "data.rds")).tobytes() == doubles.tobytes()
    )
    assert r("""identical(v$d, data.frame(
        text = c("NA", NA, "\\u00e9\\n"), factor = ordered(c("a", NA, "b"), c("b", "z", "a")),
        flag = c(TRUE, NA, FALSE), whole = c(1L, NA, -3L), large = c(2^31, NA, 1),
        day = as.Date(c("1960-02-29", NA, "2024-01-01"))))""")


def test_the_script_runs_from_anywhere_and_has_only_the_columns_used(rscript, tmp_path, epilepsy):
    path = pg.glm("y ~ trt", "poisson", epilepsy).to_r(tmp_path / "new" / "a b")
    assert 'glm(model, family = poisson(link = "log"), data = d)' in path.read_text()
    assert "model <- y ~ trt\n" in path.read_text()
    assert b"lbase" not in (path.parent / "data.rds").read_bytes()
    run = subprocess.run([rscript, "--vanilla", path], capture_output=True, text=True, check=True)
    assert "trtprogabide" in run.stdout


def test_only_its_own_unchanged_files_are_replaced(tmp_path):
    first, second = pg.glm("y ~ x", data=D), pg.glm("y ~ t", data=D)
    (tmp_path / "notes.txt").write_text("mine")
    first.to_r(tmp_path)
    assert "y ~ t" in second.to_r(tmp_path).read_text()
    for name in ("model.R", "data.rds"):
        path = tmp_path / name
        original = path.read_bytes()
        for edited in (original + b"# mine\n", b"#" + original, b""):
            path.write_bytes(edited)
            before = {file: file.read_bytes() for file in tmp_path.iterdir()}
            with pytest.raises(pg.DataError, match=f"{name} exists.*another folder"):
                first.to_r(tmp_path)
            assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
        path.write_bytes(original)
    with pytest.raises(pg.DataError, match="Cannot use the folder"):
        first.to_r(tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_text_that_r_cannot_hold_is_refused(tmp_path):
    fit = pg.glm("y ~ word", data=D.assign(word=np.where(D.flag, "a\0b", "c")))
    with pytest.raises(pg.DataError, match="R cannot hold the text"):
        fit.to_r(tmp_path)
