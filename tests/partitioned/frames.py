"""Data in chosen partitions, and the comparison with the design that is built in memory."""

import itertools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

from pygeesel.errors import PygeeselError
from pygeesel.formula import build_design
from pygeesel.formula.partitioned import build_partitioned
from pygeesel.marginal.grouping import shown


def patients(n=60, seed=0):
    rng = np.random.default_rng(seed)
    words = np.array(["b", "C", "a", "Zed", "é", "_x"])[np.sort(rng.integers(0, 6, n))]
    data = pd.DataFrame(
        {
            "y": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "z": rng.gamma(2, size=n),
            "year": 1e6 + rng.integers(0, 30, n),
            "k": rng.choice([1, 2, 10, 100000], n),
            "heap": np.where(rng.random(n) < 0.3, 0, rng.random(n)),
            "short": rng.integers(1, 9, n).astype(np.float32) / np.float32(10),
            "gaps": np.where(np.arange(n) % 20 < 6, np.nan, rng.normal(size=n)),
            "count": pd.array(np.where(rng.random(n) < 0.2, None, rng.integers(0, 4, n)), "Int64"),
            "flag": rng.random(n) < 0.5,
            "g": pd.array(words, "string[pyarrow]"),
            "h": pd.array(rng.choice(["u", "v", "w", None], n), "string[pyarrow]"),
            "f": pd.Categorical(rng.choice(["hi", "lo", "mid"], n), ["none", "lo", "mid", "hi"]),
            "o": pd.Categorical(rng.choice(["s", "m", "l"], n), ["s", "m", "l"], ordered=True),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 4, n), "D"),
            "id": np.arange(n) // 4,
        }
    )
    return data.set_axis(np.arange(n)[::-1] * 3)


def _chosen(number, frames):
    frame = frames[number]
    return frame() if callable(frame) else frame


def from_frames(frames, meta=None):
    """A Dask frame of exactly these partitions, whatever their types."""
    import dask

    with dask.config.set({"dataframe.convert-string": False}):
        meta = frames[0].iloc[:0] if meta is None else meta
        numbers = range(len(frames))
        return dd.from_map(_chosen, numbers, args=[Held(frames)], meta=meta, enforce_metadata=False)


class Held:
    """Keeps Dask from looking into the frames, and from hashing them."""

    def __init__(self, frames):
        self.frames, self.token = frames, np.random.default_rng().bytes(16)

    def __getitem__(self, number):
        return self.frames[number]

    def __dask_tokenize__(self):
        return self.token


def cut_at(data, cuts):
    edges = [0, *sorted(cuts), len(data)]
    return from_frames([data.iloc[a:b] for a, b in itertools.pairwise(edges)])


def outcome(function, *arguments, **options):
    """The result or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function(*arguments, **options)
        except PygeeselError as error:
            result = error
    return result, sorted(str(each.message) for each in caught)


def assert_same_design(formula, data, frame, tolerance=0.0, may_fail=False, **options):
    whole, expected = outcome(build_design, formula, data, **options)
    ours, given = outcome(build_partitioned, formula, frame, **options)
    if isinstance(whole, Exception):
        assert may_fail, whole
        assert isinstance(ours, Exception), whole
        return None
    if isinstance(ours, Exception):
        raise ours
    assert given == expected, (given, expected)
    parts = ours.parts.gather(lambda part: part)
    designs = [part.design for part in parts]
    assert (ours.names, ours.n_rows, ours.n_missing) == (whole.names, len(whole.x), whole.n_missing)
    assert_array_equal(ours.assign, whole.assign)
    assert_array_equal(np.concatenate([part.places for part in parts]), whole.rows)
    assert [label for each in designs for label in each.index] == list(whole.index)
    x, wanted = np.vstack([np.asarray(each.x) for each in designs]), np.asarray(whole.x)
    size = np.abs(wanted).max(axis=0) + 1e-300
    assert_allclose(x / size, wanted / size, rtol=0, atol=tolerance)
    assert (ours.response.kind, ours.response.levels) == (
        whole.response.kind,
        whole.response.levels,
    )
    assert_array_equal(np.concatenate([d.response.values for d in designs]), whole.response.values)
    for name in ("weights", "offset"):
        if getattr(whole, name) is not None:
            found = np.concatenate([getattr(each, name) for each in designs])
            assert_allclose(found, getattr(whole, name), rtol=tolerance)
    for role, columns in whole.extras.items():
        for j, column in enumerate(columns):
            found = [v for d in designs for v in shown(d.extras[role][j], np.arange(len(d.x)))]
            assert found == list(shown(column, np.arange(len(x))))
    new = data.iloc[whole.rows[::3]]
    (a, _), (b, _) = outcome(ours.spec.apply, new), outcome(whole.spec.apply, new)
    assert_allclose(np.asarray(a.x) / size, np.asarray(b.x) / size, rtol=0, atol=tolerance)
    return ours
