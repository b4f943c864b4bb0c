"""Clustered data, and the comparison of a GEE on partitions with the same in memory."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.partitioned.frames import outcome


def visits(clusters=50, size=4, kept=1.0, seed=0):
    """Each row is there with the chance ``kept``."""
    rng, n = np.random.default_rng(seed), clusters * size
    shared, x = np.repeat(rng.normal(size=clusters), size), rng.normal(size=n)
    eta = 0.2 + 0.4 * x + 0.6 * shared
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(clusters), size),
            "visit": np.tile(np.arange(size), clusters),
            "x": x,
            "z": rng.gamma(2, size=n),
            "year": 2000.0 + rng.integers(0, 20, n),
            "arm": pd.array(np.repeat(rng.choice(["a", "b", "c"], clusters), size), "string"),
            "w": rng.integers(1, 4, n) / 2,
            "y": eta + rng.normal(size=n),
            "ill": (rng.random(n) < 1 / (1 + np.exp(-2 * eta))) * 1,
            "count": rng.poisson(np.exp(eta)),
        }
    )
    data["day"] = 7 * data["visit"] + rng.integers(0, 3, n)
    return data[rng.random(n) < kept]


def assert_close(found, expected):
    """Within 1e-9 of each value, or of a hundredth of the largest."""
    if isinstance(expected, pd.Series | pd.DataFrame):
        assert [list(axis) for axis in found.axes] == [list(axis) for axis in expected.axes]
    if isinstance(expected, pd.DataFrame):
        found, expected = (each.select_dtypes("number") for each in (found, expected))
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11 * size)


def both_fits(function, data, frame, **options):
    """Fit both, and require the same warnings, or the same error. Then there are no fits."""
    (ours, said), (whole, expected) = (outcome(function, data=d, **options) for d in (frame, data))
    assert said == expected
    if isinstance(whole, Exception) or isinstance(ours, Exception):
        assert repr(ours) == repr(whole)
        return None, None
    return ours, whole


def assert_same_gee(function, data, frame, printed=False, **options):
    ours, whole = both_fits(function, data, frame, **options)
    if whole is not None:
        assert (ours.iterations, ours.converged) == (whole.iterations, whole.converged)
        for name in ("coefficients", "alpha", "scale", "naive_variance", "robust_variance"):
            assert_close(getattr(ours, name), getattr(whole, name))
        if printed:
            assert (str(ours), str(ours.summary())) == (str(whole), str(whole.summary()))
    return ours, whole
