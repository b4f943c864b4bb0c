"""Every pass sees the same rows in the same order, or the fit says that it did not."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.runtime.steadiness import is_shuffled, marks_of
from tests.partitioned.gee_data import visits

pytestmark = pytest.mark.filterwarnings("ignore::pygeesel.PygeeselWarning")
DATA = visits(200)[["id", "visit", "x", "z", "y", "arm"]]


def files(folder, data=DATA, count=4):
    for number, rows in enumerate(np.array_split(np.arange(len(data)), count)):
        data.iloc[rows].to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


def merged(frame):
    people = pd.DataFrame({"id": np.arange(200), "age": np.sin(np.arange(200))})
    return frame.merge(dd.from_pandas(people, 4), on="id")


@pytest.mark.parametrize(
    "plan",
    [merged, lambda frame: frame.set_index("id").reset_index().repartition(npartitions=11)],
    ids=["merge", "set_index"],
)
def test_a_shuffled_frame_is_computed_once(tmp_path, plan):
    frame = plan(files(tmp_path, DATA.sample(frac=1, random_state=0)))
    assert is_shuffled(frame)
    options = {"id": "id", "corstr": "exchangeable"}
    ours, theirs = (pg.geeglm("y ~ x", data=each, **options) for each in (frame, DATA))
    assert_allclose(ours.coefficients, theirs.coefficients, rtol=1e-9)
    fit = pg.glm("y ~ x", data=frame)
    assert_allclose(fit.y.to_numpy() - fit.fitted_values.to_numpy(), fit.residuals(), atol=1e-12)
    assert pg.rsq(fit) == pytest.approx(pg.rsq(pg.glm("y ~ x", data=DATA)))
    assert fit.update(". ~ 1").anova(fit)["Df"].iloc[1] == 1
    with pytest.raises(pg.DataError, match="Give the name of its column"):
        fit.vcov(cluster=frame["id"])


@pytest.mark.parametrize(
    "change",
    [lambda d: d.assign(y=d.y.mask(d.index == 7, 0.0)), lambda d: d.iloc[::-1]],
    ids=["one value", "the order"],
)
def test_rows_that_change_are_noticed_though_their_number_stays(change):
    source = {"data": DATA}
    frame = dd.from_map(lambda _: source["data"], [id(change)], meta=DATA.iloc[:0])
    fit = pg.glm("y ~ x", data=frame)
    source["data"] = change(DATA)
    for use in (lambda: fit.vcov("HC0"), lambda: fit.vcov(cluster="id"), lambda: fit.model_frame):
        with pytest.raises(pg.DataError, match="not those of an earlier pass"):
            use()


def test_fingerprints_see_the_order_of_every_type():
    data = DATA.astype({"id": "Int64", "visit": "category", "z": "float32"})
    ours, reversed = marks_of(data), marks_of(data.iloc[::-1])
    assert ours == marks_of(data.copy())
    assert all(ours[name] != reversed[name] for name in data)


def test_lazy_predictions_can_be_assigned_where_labels_repeat(tmp_path):
    fit = pg.glm("y ~ x", data=(frame := files(tmp_path)))
    both = frame.assign(fit=fit.predict_lazily(frame)).compute()
    assert_allclose(both["x"], DATA["x"])
    assert_allclose(both["fit"], fit.coefficients @ [np.ones(len(DATA)), DATA["x"]])


@pytest.mark.parametrize(
    "plan",
    [
        lambda frame: frame.nlargest(100, "z"),
        lambda frame: frame.nsmallest(100, "z"),
        lambda frame: frame.map_overlap(lambda part: part.assign(x=part.z.shift(1)), 1, 0),
        lambda frame: frame.map_partitions(lambda part: part[part.z > 1]),
    ],
    ids=["nlargest", "nsmallest", "map_overlap", "a lambda"],
)
def test_plans_that_need_other_columns_fit_and_pickle(plan):
    frame = plan(dd.from_pandas(DATA, 4))
    fit = pickle.loads(pickle.dumps(pg.glm("y ~ x", data=frame)))
    assert_allclose(fit.vcov("HC0"), pg.glm("y ~ x", data=frame.compute()).vcov("HC0"))
