import pandas as pd
import pytest

import pygeesel as pg
from tests.spatial.dense import villages


@pytest.fixture(scope="package")
def frame():
    return villages()


@pytest.fixture(scope="package")
def fit(frame):
    return pg.spatial_logit("ill ~ wet + net", frame, model="exponential", dmax=30)


@pytest.fixture(scope="package")
def hybrid(fit):
    return fit.update(method="hybrid")


@pytest.fixture(scope="package")
def gambia(reference_dir):
    children = pd.read_csv(reference_dir / "data" / "gambia.csv")
    return children.assign(x=children["x"] / 1000, y=children["y"] / 1000)
