"""Studies with a known truth, as they come in practice. They are drawn without pygeesel."""

import numpy as np
import pandas as pd
from scipy import special, stats

EFFECT = 0.4
TRUTH = np.array([0.3, EFFECT, -0.1, 0.25])  # The coefficients of a panel.


def panel(
    rng: np.random.Generator,
    clusters: int = 60,
    visits: int = 5,
    truth: str = "ar1",
    alpha: float = 0.5,
    family: str = "gaussian",
    dropout: float = 0.0,
    gaps: float = 0.0,
) -> pd.DataFrame:
    """Return visits for ``y ~ trt + t + x``, joined by a Gaussian copula; counts are overdispersed.

    ``dropout`` is the chance to leave before each later visit, and ``gaps`` that to miss any one.
    """
    lags = np.abs(np.subtract.outer(range(visits), range(visits)))
    correlation = (alpha * (truth != "independence")) ** (lags if truth == "ar1" else np.sign(lags))
    z = (rng.standard_normal((clusters, visits)) @ np.linalg.cholesky(correlation).T).ravel()
    id, t = np.divmod(np.arange(len(z)), visits)
    x = rng.standard_normal(len(z))
    eta = TRUTH[0] + TRUTH[1] * (id % 2) + TRUTH[2] * t + TRUTH[3] * x
    if family == "poisson":
        y = stats.nbinom.ppf(special.ndtr(z), 2, 2 / (2 + np.exp(eta)))
    else:
        y = eta + z if family == "gaussian" else 1.0 * (special.ndtr(z) < special.expit(eta))
    stays = np.column_stack([np.ones(clusters), rng.random((clusters, visits - 1)) >= dropout])
    kept = (stays.cumprod(axis=1).ravel() > 0) & (rng.random(len(z)) >= gaps)
    return pd.DataFrame({"id": id, "t": t, "trt": id % 2, "x": x, "y": y})[kept]


def cluster_trial(
    rng: np.random.Generator,
    clusters: int = 8,
    treated: int = 4,
    icc: float = 0.05,
    family: str = "gaussian",
    mean_size: float = 50,
    cv: float = 1.0,
) -> pd.DataFrame:
    """Return a trial for ``y ~ trt``, whose clusters have lognormal sizes between 5 and 400."""
    spread = np.log(1 + cv**2)
    sizes = rng.lognormal(np.log(mean_size) - spread / 2, np.sqrt(spread), clusters)
    id = np.repeat(np.arange(clusters), sizes.round().clip(5, 400).astype(int))
    arm = 1 * (np.arange(clusters) < treated)
    if family == "gaussian":
        y = rng.normal(EFFECT * arm, np.sqrt(icc))[id] + rng.normal(0, np.sqrt(1 - icc), len(id))
    else:
        risk, size = special.expit(-0.8 + EFFECT * arm), 1 / icc - 1
        y = rng.binomial(1, rng.beta(risk * size, (1 - risk) * size)[id])
    return pd.DataFrame({"id": id, "trt": arm[id], "y": y})
