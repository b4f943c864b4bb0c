import pytest

import pygeesel as pg


@pytest.fixture
def fit(epilepsy):
    return pg.glm("y ~ lbase + factor(period) + trt", "poisson", epilepsy)
