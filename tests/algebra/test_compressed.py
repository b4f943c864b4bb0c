"""The compressed and bordered matrices, and their elimination, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import pygeesel as pg
from pygeesel.algebra.bordered import Bordered, row_squares
from pygeesel.algebra.compressed import NO_LEVEL, Compressed
from pygeesel.algebra.cross_products import Products, cross_product, relations
from pygeesel.algebra.normal import NormalEquations
from pygeesel.algebra.panels import Inverse, invert_factor
from pygeesel.algebra.spans import through_root

seeds = st.integers(0, 10**6)


def random_design(seed, n=150):
    """Dense columns, a small factor, and levels with one to three columns, in a random order."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, size=rng.integers(1, 7))
    levels = np.r_[np.full(rng.integers(3), NO_LEVEL), np.repeat(np.arange(len(sizes)), sizes)]
    own = np.arange(n) % (len(sizes) + 1)
    is_there = np.where(levels < 0, rng.random((n, len(levels))) < 0.3, own[:, None] == levels)
    sparse, dense = (
        rng.normal(size=is_there.shape) * is_there,
        rng.normal(size=(n, rng.integers(4))),
    )
    order = rng.permutation(dense.shape[1] + len(levels))
    # Within a level, and among the columns of none, the stored order is the design's.
    groups = np.r_[np.full(dense.shape[1], -2), levels]
    order = order[np.lexsort([order, groups])]
    whole = np.empty((n, len(order)))
    whole[:, order] = np.c_[dense, sparse]
    return Compressed(np.asfortranarray(dense), csr_array(sparse), order, levels), whole, rng


@given(seeds)
def test_a_compressed_matrix_acts_as_the_dense_one(seed):
    x, whole, rng = random_design(seed)
    (n, p), rows = x.shape, rng.integers(len(x), size=9)
    wanted, matrix, by = rng.random(p) < 0.6, rng.normal(size=(p, 3)), rng.normal(size=n)
    groups = np.arange(n) % 7
    for operation in (
        lambda a: a[rows],
        lambda a: a[by > 0],
        lambda a: a[3:40, wanted],
        lambda a: a[:, ::-1],
        lambda a: a[5, wanted],
        lambda a: a[rows, p - 1],
        lambda a: a @ matrix,
        lambda a: a @ matrix[:, 0],
        lambda a: by @ a,
        lambda a: by[:, None] * a / matrix[:, 1] * 2,
        lambda a: np.abs(-a).max(axis=0),
        lambda a: np.abs(a).max(axis=1),
        lambda a: a.mean(axis=0),
        lambda a: a.T @ (a - 1),
        lambda a: a - a[::-1],
        row_squares,
        cross_product,
    ):
        assert_allclose(np.asarray(operation(x)), operation(whole), atol=1e-10)
    sums = x.summed(groups)
    assert_allclose(np.asarray(sums), (groups == np.arange(7)[:, None]) @ whole, atol=1e-12)
    assert_allclose(np.asarray(cross_product(sums)), cross_product(np.asarray(sums)), atol=1e-10)
    assert_array_equal(x.tocsr().toarray(), whole)


@given(seeds)
def test_elimination_inverts_the_cross_products(seed):
    x, whole, rng = random_design(seed)
    y, gram = rng.normal(size=len(x)), whole.T @ whole

    def sums(change):
        design = x if change is None else change.compressed(x)
        return Products(design, np.ones(len(x)), y, np.arange(len(x) + 1), 1).gram()

    solved = NormalEquations(x.shape[1]).solve(sums)
    root = np.asarray(solved.root)
    assert_allclose(root @ root.T, np.linalg.inv(gram), atol=1e-12)
    assert_allclose(solved.step, np.linalg.lstsq(whole, y)[0], atol=1e-12)
    assert_allclose(root @ through_root(solved.root, solved.step), solved.step, atol=1e-12)

    meat = cross_product(x * y[:, None])
    rotated, dense = meat.rotated(solved.root), root.T @ np.asarray(meat) @ root
    assert_allclose(np.asarray(rotated), dense, atol=1e-12)
    assert_allclose(rotated.forms(solved.root), np.diag(root @ dense @ root.T), atol=1e-12)
    assert_allclose(rotated.forms(whole), np.diag(whole @ dense @ whole.T), atol=1e-10)


@given(seeds)
def test_the_last_column_of_each_relation_is_the_aliased_one(seed):
    x, whole, rng = random_design(seed)
    extra = whole @ (rng.integers(-2, 3, (x.shape[1], 2)) * (rng.random((x.shape[1], 2)) < 0.5))
    places = np.sort(rng.choice(x.shape[1] + 2, 2, replace=False))
    order = np.r_[places, np.delete(np.arange(x.shape[1] + 2), places)[x.order]]
    wider = Compressed(np.asfortranarray(np.c_[extra, x.dense]), x.sparse, order, x.levels)
    whole, found = np.asarray(wider), relations(wider)
    ranks = [np.linalg.matrix_rank(whole[:, : j + 1]) for j in range(whole.shape[1])]
    assert_array_equal(found.kept, np.diff(ranks, prepend=0) > 0)
    assert_allclose(whole @ np.asarray(found.null_space()), np.zeros((len(x), 2)), atol=1e-9)
    beta = rng.normal(size=whole.shape[1])
    assert_allclose(whole @ found.without_aliased(beta), whole @ beta, atol=1e-9)


@given(seeds)
def test_weak_directions_span_the_null_space(seed):
    x, whole, rng = random_design(seed)
    rows = rng.choice(len(x), rng.integers(1, 25), replace=False)
    meat = cross_product(x[rows])
    assert isinstance(meat, Bordered)
    values, vectors = np.linalg.eigh(whole[rows].T @ whole[rows])
    null, found = vectors[:, values < 1e-12], meat.weak_directions(1e-12)
    found = np.zeros((x.shape[1], 0)) if found is None else np.asarray(found)
    assert_allclose(found @ found.T, null @ null.T, atol=1e-5)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (256, 0.5), (600, 0.5), (600, 0.01)])
def test_panels_invert_a_matrix_in_place(size, density):
    rng = np.random.default_rng(size)
    lower = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), -1)
    lower += np.diag(np.abs(lower + lower.T).sum(axis=1) / 2 + 3)
    whole, wanted = lower + np.tril(lower, -1).T, np.arange(0, size, 7)
    assert not invert_factor(-lower)
    assert invert_factor(lower)
    assert_allclose(lower, np.linalg.inv(np.linalg.cholesky(whole)), atol=1e-12)
    assert_allclose(Inverse(lower).columns(wanted), np.linalg.inv(whole)[:, wanted], atol=1e-12)


def test_a_root_need_not_be_triangular():
    root = np.array([[0.0, 2.0], [1.0, 3.0]])
    assert_allclose(through_root(root, np.array([4.0, 7.0])), [1, 2])


def test_expanding_is_refused_where_memory_is_short(monkeypatch):
    monkeypatch.setattr("pygeesel.runtime.memory.available_memory", lambda: 10**8)
    with pytest.raises(pg.DataError, match=r"50,000 x 5,000.*no compressed form"):
        np.asarray(Compressed.of(csr_array((50_000, 5000))))
