"""Where a script departs from the plain R call, the comparison names the difference."""

import numpy as np
import pytest

import pygeesel as pg


@pytest.mark.parametrize(
    ("options", "case"),
    [
        ({"corstr": "exchangeable", "scale_fix": True, "scale_value": 1}, "scale_value"),
        ({"corstr": "ar1", "waves": "period * 2"}, "one unit apart"),
    ],
)
def test_geese(r, epilepsy, options, case):
    found = pg.testing.compare_with_r(
        pg.geese("log(y + 1) ~ lbase", id="subject", data=epilepsy, **options)
    )
    assert found.matches
    assert case in " ".join(found.differences)


def test_a_fractional_negative_binomial_response(r, epilepsy):
    found = pg.testing.compare_with_r(pg.glm("I(y/2) ~ lbase", "negative_binomial(2)", epilepsy))
    assert found.matches
    assert "between 0 and 1" in " ".join(found.differences)


def test_a_dot_in_the_scale_model_leaves_out_the_response(r, epilepsy):
    data = epilepsy[["y", "lbase", "trt", "subject"]]
    fit = pg.geese(
        "y ~ lbase", "~ . - subject", "subject", data=data, family="poisson", sca_link="log"
    )
    call = "geepack::geese(y ~ lbase, ~ . - subject, subject, data = d, family = poisson, "
    call += "sca.link = 'log')"
    np.testing.assert_allclose(fit.gamma, r(f"{call}$gamma", d=data), 1e-6)
    assert pg.testing.compare_with_r(fit.update(subset="subject > 1")).matches
