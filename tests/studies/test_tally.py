import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pygeesel.studies.tally import MAX_REASONS, Tally, missing_batches, with_batch


def batches_of(values, size):
    return [
        Tally.of(start, min(start + size, len(values)), values[start : start + size], [])
        for start in range(0, len(values), size)
    ]


def pooled(batches):
    pieces = ()
    for batch in batches:
        pieces = with_batch(pieces, batch)
    return pieces


@given(st.integers(0, 1000), st.integers(1, 30))
def test_pooled_batches_give_the_mean_and_sd_of_the_finite_values(seed, size):
    rng = np.random.default_rng(seed)
    values = rng.normal([0, 1e6], 1, size=(40, 2))
    values[rng.random((40, 2)) < 0.3] = np.nan
    (tally,) = pooled(batches_of(np.nan_to_num(values, nan=np.inf), size))
    count = np.isfinite(values).sum(axis=0)
    assert_array_equal(tally.count, count)
    assert_allclose(tally.mean, np.nanmean(values, axis=0), rtol=1e-12, atol=1e-14)
    assert_allclose(tally.sd, np.nanstd(values, axis=0, ddof=1), rtol=1e-8)
    assert_allclose(tally.mc_se, np.nanstd(values, axis=0) / np.sqrt(count), rtol=1e-8)


@given(st.permutations(range(8)))
def test_sums_have_the_same_bits_in_whatever_order_batches_finish(order):
    batches = batches_of(np.random.default_rng(0).lognormal(0, 5, size=(40, 3)), 5)
    (straight,), (shuffled,) = pooled(batches), pooled([batches[i] for i in order])
    assert_array_equal(shuffled.total, straight.total)
    assert_array_equal(shuffled.squares, straight.squares)


@given(st.sets(st.integers(0, 7)))
def test_the_missing_batches_are_those_not_finished(finished):
    batches = batches_of(np.zeros((38, 1)), 5)
    pieces = pooled(batches[i] for i in finished)
    expected = [(b.start, b.stop) for i, b in enumerate(batches) if i not in finished]
    assert list(missing_batches(pieces, 38, 5)) == expected


def test_a_batch_in_which_all_failed_changes_only_the_failure_count():
    tally = Tally.of(0, 2, [], ["no", "no"]).followed_by(Tally.of(2, 4, [[1, 5], [3, 5]], []))
    assert (tally.reps, tally.failed) == (4, 2)
    assert_array_equal(tally.mean, [2, 5])
    assert_allclose(tally.sd, [np.sqrt(2), 0])


def test_endless_distinct_reasons_are_all_counted_in_bounded_space():
    (tally,) = pooled(Tally.of(i, i + 1, [], [f"reason {i}"]) for i in range(500))
    assert tally.failed == 500
    assert len(tally.failures) == MAX_REASONS + 1
