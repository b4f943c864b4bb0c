"""A time with a zone is an instant, whatever holds it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from tests.formula.with_r import quietly

ZONE = "America/New_York"
# The clocks go back, so that they show 00:10, 00:50, 01:30, 01:10, 01:30 and 02:30.
MINUTES = np.array([0, 40, 80, 120, 140, 200])
START = pd.Timestamp("2024-11-03 04:10", tz="UTC")


def stamps(minutes, zone=ZONE):
    return pd.Series(START + pd.to_timedelta(minutes, "min")).dt.tz_convert(zone)


def in_turn(times):
    offsets = [datetime.timezone(datetime.timedelta(hours=h)) for h in (-9, 2, 5)]
    return [time.to_pydatetime().astimezone(offsets[i % 3]) for i, time in enumerate(times)]


HOLDERS = {
    "pandas": lambda times: times,
    "arrow": pa.array,
    "arrow type": lambda times: pd.arrays.ArrowExtensionArray(pa.array(times)),
    "polars": lambda times: pl.from_arrow(pa.array(times)),
    "objects": lambda times: [time.to_pydatetime() for time in times],
    "mixed zones": in_turn,
}
CODED = {
    "categorical": pd.Categorical,
    "categorical of mixed zones": lambda times: pd.Categorical(in_turn(times)),
    "dictionary": lambda times: pa.array(times).dictionary_encode(),
}
ALL = HOLDERS | CODED


@pytest.fixture(scope="module")
def panel():
    rng, row = np.random.default_rng(0), np.arange(120)
    y = rng.normal(size=(20, 6)).cumsum(axis=1).ravel()
    return {"id": row // 6, "minute": MINUTES[row % 6], "x": rng.normal(size=120), "y": y}


@pytest.mark.parametrize(
    ("holder", "spacing"), [(h, "rank") for h in ALL] + [(h, "distance") for h in HOLDERS]
)
def test_visits_are_in_the_order_of_their_instants(panel, holder, spacing):
    data = panel | {"t": ALL[holder](stamps(panel["minute"]))}
    fit, twin = (
        pg.geeglm("y ~ x", data=data, id="id", waves=waves, corstr="ar1", spacing=spacing)
        for waves in ("t", "minute / 1440")
    )
    assert_allclose(fit.coefficients, twin.coefficients, rtol=1e-6)


@pytest.mark.parametrize("holder", ALL)
def test_two_instants_with_one_clock_time_are_two_clusters_and_two_levels(panel, holder):
    data = panel | {"t": ALL[holder](stamps(panel["minute"]))}
    fit = pg.glm("y ~ x", data=data)
    assert_allclose(fit.vcov(cluster="t"), fit.vcov(cluster="minute"))
    assert_array_equal(
        pg.model_matrix("~ factor(t)", data).matrix,
        pg.model_matrix("~ factor(minute)", data).matrix,
    )


@pytest.mark.parametrize("new", ALL)
@pytest.mark.parametrize(
    ("holder", "formula"),
    [
        ("pandas", "y ~ I(t - min(t))"),
        ("polars", "y ~ factor(t)"),
        ("arrow", "y ~ format(t, '%H') + I(t > '2024-11-03 00:30')"),
        ("categorical", "y ~ t"),
        ("categorical", Formula("y ~ t")),
        ("pandas", Formula("y ~ center(t) + I(t.dt.hour)")),
        ("objects", Formula("y ~ C(t)")),
    ],
    ids=str,
)
def test_new_data_in_another_zone_predict_the_same(panel, holder, formula, new):
    fit = quietly(pg.glm, formula, data=panel | {"t": ALL[holder](stamps(panel["minute"]))})
    for rows in ([4], range(6)):
        ahead = fit.predict({"t": ALL[new](stamps(MINUTES[rows], "Asia/Tokyo"))})
        assert_allclose(ahead, fit.fitted_values[rows], atol=1e-8)


@pytest.mark.parametrize(
    "term",
    [
        "format(t, '%d %H')",
        "format(t)",
        "factor(t)",
        "format(pmin(t, median(t)), '%H')",
        "as.numeric(as.Date(t))",
        "as.numeric(as.Date(t, tz = 'America/New_York'))",
        "I(t >= '2024-11-03')",
        "I(t > '2024-11-03 00:20')",
        "I(t == '2024-11-03 00:10:00')",
        "as.numeric(difftime(t, '2024-11-02 12:00', units = 'hours'))",
        "as.numeric(difftime(t, as.Date('2024-11-01'), units = 'hours'))",
    ],
)
def test_functions_of_a_zoned_time_equal_r_in_that_zone(r, term):
    minutes = np.array([-400, -60, 0, 40, 80, 200, 1500])
    expected = r(
        """local({
            before <- Sys.getenv("TZ", NA)
            on.exit(if (is.na(before)) Sys.unsetenv("TZ") else Sys.setenv(TZ = before))
            Sys.setenv(TZ = zone)
            x <- model.matrix(as.formula(f), data.frame(t = .POSIXct(seconds, zone)))
            list(x = x, names = colnames(x))
        })""",
        f=f"~ {term}",
        seconds=START.timestamp() + 60 * minutes,
        zone=ZONE,
    )
    built = quietly(pg.model_matrix, f"~ {term}", {"t": stamps(minutes)}).matrix
    assert list(built) == expected["names"]
    assert_allclose(built, expected["x"], atol=1e-8)


def test_levels_show_what_tells_instants_apart():
    times = stamps([80, 140, 140]) + pd.to_timedelta([0, 0, 500], "ms")
    assert list(pg.model_matrix("~ 0 + t", {"t": pd.Categorical(times)}).matrix) == [
        "t2024-11-03 01:30:00",
        "t2024-11-03 01:30:00 -0500",
        "t2024-11-03 01:30:00.5 -0500",
    ]


def test_midnight_alone_in_new_data_is_the_level_of_the_fit():
    data = pd.DataFrame({"t": pd.to_datetime(["2024-01-01 00:00", "2024-01-01 06:00"] * 2)})
    fit = pg.glm("y ~ factor(t)", data=data.assign(y=[1, 5, 3, 9]))
    assert_allclose(fit.predict(data[:1]), 2)


@pytest.mark.filterwarnings("ignore:.*counts times of day in days")
def test_times_with_and_without_a_zone_never_mix_in_silence(panel):
    zoned = stamps(panel["minute"] - 300)
    naive = zoned.dt.tz_localize(None)
    for fitted, new in ((zoned, naive), (naive, zoned)):
        fit = pg.glm("y ~ I(t - min(t))", data=panel | {"t": fitted})
        with pytest.warns(pg.PygeeselWarning, match="only one of the fit and the new data"):
            assert_allclose(fit.predict({"t": new}), fit.fitted_values)
    with pytest.warns(pg.PygeeselWarning, match="count as UTC"):
        pg.model_matrix("~ I(a - b)", {"a": zoned, "b": naive})
    with pytest.raises(pg.DataError, match="with and without a time zone"):
        pg.model_matrix("~ t", {"t": [zoned[0], None, naive[1]]})


def test_as_date_says_when_the_day_in_utc_is_another():
    data = {"t": stamps([-60, 0])}
    with pytest.warns(pg.PygeeselWarning, match='tz = "America/New_York"'):
        pg.model_matrix("~ as.Date(t)", data)
    with pytest.raises(pg.DataError, match="not a time zone"):
        pg.model_matrix("~ as.Date(t, tz = 'Mars/Olympus')", data)
