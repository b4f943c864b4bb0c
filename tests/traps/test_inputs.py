"""The traps that lie in a column or an argument, against every fitter."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.traps.fitters import fitters, said, study


def timed():
    """Visits 40 minutes apart, across the night on which New York's clocks go back."""
    data = study()
    instants = pd.Timestamp("2024-11-03 04:10", tz="UTC") + pd.to_timedelta(40 * data.visit, "min")
    return data.assign(t=instants.dt.tz_convert("America/New_York"))


@fitters(lambda fitter: fitter.has_waves)
def test_a_zoned_time_is_an_instant_as_a_visit(fitter):
    by_time, by_number = (
        fitter.call("y ~ x", timed(), "binomial", corstr="ar1", waves=waves)
        for waves in ("t", "visit")
    )
    assert_allclose(by_time.vcov(), by_number.vcov())


@fitters()
def test_a_zoned_time_is_an_instant_as_a_covariate(fitter):
    data = timed()
    fit = said(fitter.call, "y ~ x + I(as.numeric(t - min(t)))", data, "binomial")[0]
    expected = fitter.call("y ~ x + visit", data, "binomial").predict()
    for new in (None, data, data.assign(t=data.t.dt.tz_convert("Asia/Tokyo"))):
        assert_allclose(said(fit.predict, new)[0].loc[expected.index], expected, atol=1e-5)


@fitters(lambda fitter: not fitter.has_dropout)
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_a_formulaic_formula_reads_columns_as_a_string_does(fitter, backend):
    data = study().convert_dtypes(dtype_backend=backend)
    data = data.assign(dose=np.int8(20 * study().visit), arm=pd.Categorical(study().arm + 1))
    ours, theirs = (
        fitter.call(formula, data, "binomial")
        for formula in (Formula("y ~ g + arm + I(dose * dose)"), "y ~ g + arm + I(dose * dose)")
    )
    new = {"g": ["c", "a"], "arm": [2, 1], "dose": np.int8([100, 40])}
    assert_allclose(ours.predict(new), theirs.predict(new), atol=1e-5)


@fitters()
def test_float32_compares_as_it_prints(fitter):
    data = study().assign(dose=lambda d: np.float32(d.visit / 10))
    fit = fitter.call("y ~ I(dose > 0.2)", data, "binomial", subset="dose != 0.1")
    expected = fitter.call("y ~ I(visit > 2)", data, "binomial", subset="visit != 1")
    assert_allclose(fit.coefficients, expected.coefficients)


@fitters(lambda fitter: fitter.has_sandwich)
def test_groups_are_never_a_sum_in_silence(fitter):
    def call():
        # The sum merges clusters, which then have more than the planned visits.
        with pytest.raises(pg.DataError, match="visits") if fitter.has_dropout else nullcontext():
            fitter.call("y ~ x", study(), "binomial", id="id + arm")

    assert "arithmetic" in said(call)[1]
