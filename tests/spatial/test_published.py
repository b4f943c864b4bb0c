"""The two surveys of Panizza (2019, chapter 4).

Each test names the source of its values: the thesis as printed, its R code, or a version of its
formulas in plain NumPy that shares no code with pygeesel.
"""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

GAMBIA = "pos ~ age + netuse + treated + green + I(green^2) + phc"
SHOWN = ["(Intercept)", "netuse", "treated", "phc"]


@pytest.fixture(scope="module")
def empirical(gambia):
    return pg.lorelogram(GAMBIA, gambia, dmax=30, bins=13, radius=3.5)


def test_gambia_lorelogram(empirical):
    # From the NumPy version.
    first = empirical.table.head(4)
    assert_allclose(first["log_odds_ratio"], [0.486393, 0.310497, 0.284511, 0.132325], atol=1e-6)
    assert first["pairs"].tolist() == [35_227, 72_349, 102_127, 97_885]


def test_gambia_least_squares_curve_is_the_published_one(empirical):
    # The thesis prints 0.410, 7.47 and 15.73 km. The further digits are the NumPy version's.
    curve = empirical.fit("exponential")
    assert_allclose(curve.alpha, [0, 0.4101, 7.4726], atol=5e-5)
    assert curve.practical_range == pytest.approx(15.726, abs=5e-4)


def test_gambia_aicc_prefers_the_exponential(empirical):
    # From the NumPy version. Table 4.1 has the same winner, but other differences, because it
    # squares the weights in the residual sum.
    delta = empirical.compare()["delta"]
    assert delta.head(4).round(2).to_dict() == {
        "exponential": 0,
        "exponential + nugget": 1.33,
        "spherical + nugget": 4.32,
        "spherical": 5.70,
    }
    assert delta.index[-1] == "nonspatial"


@pytest.mark.parametrize(
    ("p00_offset", "alpha", "beta", "loglik"),
    [
        # The thesis's formulas, by the NumPy version.
        (0, [0.42465, 6.4372], [5.90103, -0.614784, -0.204405, -0.226600], -356705.523),
        # The thesis's R code, which adds 1e-3 to p00. It gives Table 4.2, and the 0.423 and 6.29
        # of the text.
        (1e-3, [0.42343, 6.2856], [5.90558, -0.615203, -0.204457, -0.226813], -356418.361),
    ],
)
def test_gambia_pairwise_fit(gambia, p00_offset, alpha, beta, loglik):
    # dmax is the thesis's. The count of pairs within it is from the NumPy version.
    fit = pg.spatial_logit(
        GAMBIA, gambia, model="exponential", dmax=15.73, se="none", p00_offset=p00_offset
    )
    assert fit.n_pairs == 289_152
    assert_allclose(fit.alpha[["sill", "range"]], alpha, rtol=2e-5)
    assert_allclose(fit.coefficients[SHOWN], beta, rtol=2e-5)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)


def test_gambia_automatic_path_finds_the_thesis_model(gambia):
    # The model and 15.73 km are the thesis's. The 15% is an allowance, not an error of estimation:
    # the automatic path chooses its own bins, where the thesis set them by hand.
    fit = pg.spatial_logit(GAMBIA, gambia, se="none")
    assert (fit.model, fit.nugget) == ("exponential", False)
    assert fit.dmax == pytest.approx(15.73, rel=0.15)


def test_loa_loa_on_all_people(reference_dir):
    # dmax and the 197 villages are the thesis's, which fits only a sample of 5,000 people. The
    # estimates and counts on all of them are from the NumPy version.
    fit = pg.spatial_logit(
        "cbind(NO_INF, NO_EXAM - NO_INF) ~ ELEVATION + MAX9901 + STDEV9901",
        pd.read_csv(reference_dir / "data" / "loaloa.csv"),
        coords=("LONGITUDE", "LATITUDE"),
        metric="great_circle",
        model="exponential",
        dmax=93.38,
    )
    assert_allclose(fit.alpha[["sill", "range"]], [0.55229, 20.933], rtol=2e-5)
    assert_allclose(fit.coefficients[["(Intercept)", "MAX9901"]], [-11.8695, 11.3795], rtol=1e-5)
    assert "26,646 people at 197 sites" in str(fit.summary())
    assert round(fit.n_pairs / 1e6) == 55
