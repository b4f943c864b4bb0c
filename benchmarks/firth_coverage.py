"""How often the 95% intervals of the fits with Firth's penalty cover, with 100 clusters.

Run ``python -m benchmarks.firth_coverage [REPLICATES] [CASE ...]``. It prints the table in
docs/firth.md.

The generator uses nothing of pygeesel. A response is 1 where a normal variable, correlated within
its cluster, is below the quantile of its probability. Half the clusters are treated, and a second
covariate varies within them. The glm gets independent rows, and half the replicates, as its
intervals are profiles.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import pygeesel as pg

CLUSTERS, SIZE = 100, 4
SLOPES = (0.6, 0.5)
_LAGS = np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
_LATENT = {"exchangeable": 0.4 ** np.sign(_LAGS), "ar1": 0.5**_LAGS, "glm": np.eye(SIZE)}
CASES = {  # The working correlation or the glm, and the intercept.
    "common": ("exchangeable", -0.4),
    "rare": ("exchangeable", -2.7),
    "rare-ar1": ("ar1", -2.7),
    "rarer": ("exchangeable", -3.3),
    "rarer-naive": ("exchangeable", -3.3),
    "very-rare": ("exchangeable", -4.0),
    "very-rare-naive": ("exchangeable", -4.0),
    "very-rare-glm": ("glm", -4.0),
}


def coverage(name: str, reps: int, seed: int = 1) -> tuple[np.ndarray, float, float]:
    """Return the coverages, the mean number of events, and the share of fits that warned.

    Those count too. A fit that fails counts as warning, and as missing.
    """
    (kind, intercept), rng = CASES[name], np.random.default_rng(seed)
    is_naive = name.endswith("naive")
    options = {"method": "firth", "scale_fix": is_naive}
    id, truth = np.arange(CLUSTERS * SIZE) // SIZE, np.array([intercept, *SLOPES])
    data = pd.DataFrame({"id": id, "arm": id % 2, "x": rng.uniform(-1, 1, len(id))})
    cuts = ndtri(expit(intercept + data[["arm", "x"]].to_numpy() @ SLOPES))
    root, covered, events, warned = np.linalg.cholesky(_LATENT[kind]), np.zeros(3), 0, 0
    for _ in range(reps):
        data["y"] = 1 * ((rng.normal(size=(CLUSTERS, SIZE)) @ root.T).ravel() < cuts)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pg.PygeeselWarning)
            try:
                if kind == "glm":
                    fit = pg.glm("y ~ arm + x", "binomial", data, method="firth")
                else:
                    fit = pg.gee("y ~ arm + x", "id", data, "binomial", kind, **options)
                low, high = fit.confint(type="naive" if is_naive else None).to_numpy().T
                covered += (low < truth) & (truth < high)
            except pg.FitError as error:
                warnings.warn(str(error), pg.PygeeselWarning, stacklevel=1)
        events, warned = events + data.y.sum(), warned + bool(caught)
    return covered / reps, events / reps, warned / reps


def main(reps: int, names: list[str]) -> None:
    print("| Fit | Events | Intercept | Treatment | Covariate | Fits with a warning |")
    print("|---|---|---|---|---|---|")
    for name in names:
        label = CASES[name][0] + ", fixed scale, naive" * name.endswith("naive")
        shares, events, warned = coverage(name, reps // 2 if label == "glm" else reps)
        cells = " | ".join(f"{100 * share:.1f}" for share in shares)
        print(f"| {label} | {events:.0f} | {cells} | {100 * warned:.0f}% |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000, sys.argv[2:] or list(CASES))
