"""The standard errors of the scale and the correlation, where geepack is no reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "unstructured", "nested"])
@pytest.mark.parametrize("std_err", ["san.se", "jack"])
def test_under_gees_moments_a_weight_acts_as_a_rescaled_row(corstr, std_err):
    data = pg.datasets.epilepsy().assign(w=lambda d: 2.0 + d.index % 5, z=lambda d: np.log1p(d.y))
    options = {"data": data.assign(r=np.sqrt(data.w)), "id": "subject", "corstr": corstr}
    options |= {"estimator": "gee", "std_err": std_err, "epsilon": 1e-10}
    options["subcluster"] = "period > 2" if corstr == "nested" else None
    weighted = pg.geeglm("z ~ lbase", weights="w", **options).summary()
    rescaled = pg.geeglm("I(r * z) ~ 0 + r + I(r * lbase)", **options).summary()
    assert_allclose(weighted.dispersion, rescaled.dispersion, rtol=1e-7)
    assert_allclose(weighted.corr, rescaled.corr, rtol=1e-7)
