import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.simulate import distances
from pygeesel.simulate.lorelogram_models import MODELS, full_alpha

ALPHA = np.array([0.3, 1.2, 2.0])
AT_HALF_THE_RANGE = {
    "exponential": np.exp(-0.5),
    "gaussian": np.exp(-0.25),
    "spherical": 1 - 0.75 + 0.0625,
    "wave": 2 * np.sin(0.5),
}


@pytest.mark.parametrize("name", AT_HALF_THE_RANGE)
def test_models_follow_panizzas_table(name):
    model = pickle.loads(pickle.dumps(MODELS[name]))
    assert_allclose(model.log_odds_ratio([0, 1], ALPHA), [1.5, 1.2 * AT_HALF_THE_RANGE[name]])
    reach = model.practical_range(ALPHA)
    assert model.log_odds_ratio(reach, ALPHA) == pytest.approx(0.05)
    assert (model.log_odds_ratio(np.linspace(0, 0.999 * reach), ALPHA) > 0.05).all()
    assert model.practical_range([0.3, 0.04, 2]) == 0


def test_spherical_and_nonspatial_dependence_ends():
    assert not MODELS["spherical"].log_odds_ratio([2, 9], ALPHA).any()
    assert MODELS["nonspatial"].log_odds_ratio([0, 1e-9], [0.3, 0, 0]).tolist() == [0.3, 0]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_gradients_equal_central_differences(model):
    d = np.array([0, 1e-7, 0.4, 1.9, 2.5, 11])
    numerical = [
        (model.log_odds_ratio(d, ALPHA + step) - model.log_odds_ratio(d, ALPHA - step)) / 2e-6
        for step in 1e-6 * np.eye(3)
    ]
    assert_allclose(model.gradient(d, ALPHA).T, numerical, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "alpha", "expected"),
    [
        ("wave", (1, 2), [0, 1, 2]),
        ("wave", {"range": 2, "sill": 1}, [0, 1, 2]),
        ("wave", pd.Series({"range": 2, "nugget": 3, "sill": 1}), [3, 1, 2]),
        ("nonspatial", 0.4, [0.4, 0, 0]),
        ("nonspatial", pd.Series({"nugget": 0.4, "sill": 0, "range": np.nan}), [0.4, 0, 0]),
    ],
)
def test_parameters_are_read_by_position_or_name(name, alpha, expected):
    assert full_alpha(MODELS[name], alpha).tolist() == expected


@pytest.mark.parametrize("alpha", [1, (1, 2, 3, 4), "ab", {"sill": 1}, {"sil": 1}, (-1, 1), None])
def test_other_parameters_are_refused(alpha):
    with pytest.raises(pg.DataError, match="alpha"):
        full_alpha(MODELS["exponential"], alpha)


PLACE = st.tuples(st.floats(-180, 360), st.floats(-90, 90))


def paired_distances(first, second):
    chords = distances.embed(first, "great_circle") - distances.embed(second, "great_circle")
    return distances.from_chord(np.linalg.norm(chords, axis=1), "great_circle")


@given(PLACE, PLACE)
def test_great_circle_distance_is_the_haversine_formula(a, b):
    (lon1, lat1), (lon2, lat2) = np.radians([a, b])
    haversine = np.sin((lat2 - lat1) / 2) ** 2
    haversine += np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    (ours,) = paired_distances(np.array([a]), np.array([b]))
    assert np.sin(ours / (2 * 6371.0088)) ** 2 == pytest.approx(haversine, abs=1e-14)
    chord = distances.to_chord(ours, "great_circle")
    assert chord == pytest.approx(2 * 6371.0088 * np.sqrt(haversine), abs=1e-9)


def test_one_place_under_two_names_is_at_distance_zero():
    first, second = np.array([[-180.0, 10], [20, 90]]), np.array([[180.0, 10], [-75, 90]])
    assert paired_distances(first, second).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ([(10, 95)], "latitude must lie"),
        ([(400, 5)], "longitude must lie"),
        ([1, 2], "two columns"),
        ([("a", "b")], "numbers"),
    ],
)
def test_bad_coordinates_are_refused(coords, message):
    with pytest.raises(pg.DataError, match=message):
        distances.check_coordinates(coords, "great_circle")


def test_degrees_are_told_from_grids_and_projections():
    unit = np.random.default_rng(1).random((50, 2))
    assert distances.looks_like_degrees(unit * (7, 3.5) + (8, 3.3))
    for planar in (unit, 100 * unit, 100 * unit + (350, 1400), np.floor(5 * unit) + 20):
        assert not distances.looks_like_degrees(planar)
