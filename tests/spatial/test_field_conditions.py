"""Surveys as they are collected: in rounds, with repeated fixes, and with a stray coordinate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from benchmarks.spatial_rounds import FORMULA, two_rounds
from pygeesel.spatial.sites import Sites


@pytest.mark.parametrize("method", ["pairwise", "hybrid"])
def test_a_change_that_differs_by_village_warns(method):
    rng = np.random.default_rng(1)
    with pytest.warns(pg.PygeeselWarning, match="'after' differs between sites.*se='hac'"):
        fit = pg.spatial_logit(FORMULA, two_rounds(rng, 0.08), method=method)
    assert "differs between" in str(fit.summary())
    assert "differs between" not in str(fit.update(se="hac").summary())
    assert "differs between" not in str(fit.update(data=two_rounds(rng, 0.0)).summary())


def test_rows_that_were_merged_into_a_site_are_kriged_there():
    data = two_rounds(rng := np.random.default_rng(2), 0.0)
    data[["x", "y"]] += rng.normal(0, 0.001, (len(data), 2))
    fit = pg.spatial_logit(FORMULA, data)
    assert fit.n_sites == 60
    assert_allclose(fit.krige(data, exceeds=0.3), fit.krige(exceeds=0.3), atol=1e-3)


def test_a_stray_coordinate_hardly_changes_the_radius():
    points = np.random.default_rng(3).uniform(0, 20_000, (80, 2)) + np.array([5e5, 4e6])
    expected = np.median(np.linalg.norm(points - points.mean(axis=0), axis=1))
    assert Sites(np.vstack([points, [0, 0]]), "euclidean").radius == pytest.approx(expected, 0.02)
