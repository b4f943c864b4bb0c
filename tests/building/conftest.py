import pytest

import pygeesel as pg


@pytest.fixture
def trial():
    """The epilepsy trial, with a factor of four levels and a column that copies another."""
    data = pg.datasets.epilepsy()
    return data.assign(p=data["period"].astype(str).astype("category"), twice=2 * data["lbase"])
