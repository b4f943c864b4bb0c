"""The manual's table of what works on which fit is true, for each yes and each no."""

import re

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from tests.manual import DOCS, prose
from tests.traps.fitters import despite_few_clusters

TABLE = prose(DOCS / "porting.md").partition("## What works on which fit")[2]
COLUMNS = ["glm", "gee geeglm", "ordLORgee nomLORgee", "wglmgee", "alr", "spatial"]
ROWS = re.findall(rf"^\| (`.*`) \|{' (yes|no) [|]' * len(COLUMNS)}$", TABLE, re.MULTILINE)
CLAIMS = [
    (call, kind, answer)
    for calls, *answers in ROWS
    for call in re.findall("`(.*?)`", calls)
    for kinds, answer in zip(COLUMNS, answers, strict=True)
    for kind in kinds.split()
]


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(480, 2)), columns=["x", "z"])
    data["id"] = np.arange(60).repeat(8)
    places = rng.uniform(0, 1000, (60, 2))[data["id"]]
    data["y"] = pg.simulate.spatial_binary(0.4, places, alpha=(1, 60), seed=rng)[0]
    model = {"formula": "y ~ x + z", "data": data}
    clustered = {**model, "family": "binomial", "id": "id", "corstr": "exchangeable"}
    graded = data.assign(y=data["y"] + rng.integers(2, size=480))
    stays = (data["id"] % 4 > 0) | data["id"].duplicated(keep="last")
    return {
        "ordLORgee": pg.ordLORgee("y ~ x + z", graded, "id", LORstr="independence"),
        "nomLORgee": pg.nomLORgee("y ~ x + z", graded, "id", LORstr="independence"),
        "wglmgee": pg.wglmgee("y ~ x + z | 1", "id", data.assign(y=data.y[stays]), "binomial"),
        "alr": pg.alr(**model, id="id"),
        "glm": pg.glm(**model, family="binomial"),
        "gee": pg.gee(**clustered),
        "geeglm": pg.geeglm(**clustered),
        "spatial": pg.spatial_logit(**model, coords=places, model="exponential", se="sparse"),
    }


def test_every_row_of_the_table_is_read():
    assert len(ROWS) == TABLE.count("\n| `") > 0


@despite_few_clusters
@pytest.mark.filterwarnings("ignore:.*F test:pygeesel.PygeeselWarning")
@pytest.mark.parametrize(("call", "kind", "answer"), CLAIMS)
def test_a_call_works_or_is_refused_as_the_table_says(fits, call, kind, answer):
    names = {"pg": pg, "fit": fits[kind]}
    if kind == "nomLORgee":  # It has slopes for each category.
        call = call.replace("x = z", "x:1 = z:1")
    if answer == "yes":
        assert eval(call, names) is not None  # noqa: S307
    else:
        with pytest.raises((AttributeError, pg.DataError)):
            eval(call, names)  # noqa: S307


def test_gee_and_geeglm_have_the_same_members(fits):
    gee, geeglm = ({n for n in dir(fits[kind]) if n[0] != "_"} for kind in ("gee", "geeglm"))
    assert gee == geeglm


def test_the_diagnostics_of_a_gee_are_by_cluster(fits):
    assert len(fits["gee"].hatvalues()) == len(fits["gee"].cooks_distance()) == 60
    assert len(fits["glm"].hatvalues()) == len(fits["glm"].cooks_distance()) == 480
