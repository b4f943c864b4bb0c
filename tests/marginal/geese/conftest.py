import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def counts():
    rng, row = np.random.default_rng(1), np.arange(160)
    data = pd.DataFrame({"id": row // 4 + 1, "visit": row % 4 + 1, "x": rng.normal(size=160)})
    data["g"], data["w"] = rng.integers(0, 2, 160), rng.uniform(0.5, 2, 160)
    data["o"], data["month"] = rng.uniform(size=160), np.array([1, 2, 4, 7])[row % 4]
    data["y"] = rng.poisson(np.exp(1 + data.x / 3 + rng.normal(size=40)[row // 4] / 2))
    return data
