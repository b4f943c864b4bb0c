"""Bell and McCaffrey's degrees of freedom for the robust likelihood."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pygeesel as pg


def sample(seed, n, exposed=4, size=1):
    rng, row = np.random.default_rng(seed), np.arange(n * size)
    x, id = rng.lognormal(size=len(row)), row // size
    y = 1 + rng.poisson(rng.gamma(3, np.exp(0.2 * x.clip(0, 9))))
    return pd.DataFrame({"x": x, "exposed": 1 * (id < exposed), "id": id, "y": y})


@pytest.mark.parametrize("cluster", [None, "pmin(id, 11)"])
def test_they_are_those_of_clubsandwich(r, cluster):
    data = sample(1, 30)
    theirs = r(
        f"""f <- lm(y ~ x + exposed, d)
            v <- clubSandwich::vcovCR(f, with(d, {cluster or "id"}), "CR2")
            c(clubSandwich::coef_test(f, v)$df_Satt[2:3],
              clubSandwich::Wald_test(f, clubSandwich::constrain_zero(2:3), v)$df_denom + 1)""",
        d=data,
    )
    fit, terms = pg.glm("y ~ x + exposed", data=data), ("x", "exposed", ["x", "exposed"])
    ours = [pg.robust_likelihood(fit, term, cluster=cluster).df_residual for term in terms]
    assert ours == pytest.approx(theirs)


@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(2, 60))
@settings(max_examples=15)
def test_two_groups_have_those_of_welch_at_equal_variances(seed, first, second):
    fit = pg.glm("y ~ exposed", data=sample(seed, first + second, first).eval("y = y + x"))
    welch = (1 / first + 1 / second) ** 2 / sum(1 / (n**2 * (n - 1)) for n in (first, second))
    assert pg.robust_likelihood(fit, "exposed").df_residual == pytest.approx(welch)


def test_ample_or_balanced_data_keep_the_residual_ones():
    def degrees(data, **options):
        fit = pg.glm("y ~ exposed", "poisson", data)
        return pg.robust_likelihood(fit, "exposed", **options).df_residual

    assert degrees(sample(2, 200, 60)) == 198 > degrees(sample(2, 200, 60), df="satterthwaite")
    assert degrees(sample(2, 30, 10, size=3), cluster="id") == 29
    assert degrees(sample(2, 30, 3, size=3), cluster="id") < 3
    assert degrees(sample(2, 30), df="residual") == 28
    with pytest.raises(pg.DataError, match="small_sample=False has none"):
        degrees(sample(2, 30), df="residual", small_sample=False)


def test_the_printout_shows_a_decimal():
    fit = pg.glm("y ~ exposed", data=sample(3, 20))
    assert "F(1, 4.6) = " in str(pg.robust_likelihood(fit, "exposed").test())  # As Welch's above.
