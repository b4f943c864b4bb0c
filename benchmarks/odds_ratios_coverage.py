"""How often the 95% intervals of ``alr`` cover, with 100 clusters.

Run ``python -m benchmarks.odds_ratios_coverage [REPLICATES] [LOGOR ...]``. It prints the table in
docs/odds-ratios.md.

The generator uses nothing of pygeesel. Each cluster's responses are drawn from a table of all their
combinations, which proportional fitting has scaled to the wanted 2 x 2 table of every pair. Half
the clusters are treated, a second covariate varies within them, and a tenth of the rows are missed.
"""

import sys
import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.special import expit

import pygeesel as pg

CLUSTERS, MISSED = 100, 0.1
BETA = np.array([-0.4, 0.6, 0.5])
_LAGS = np.array([k - j for j, k in combinations(range(4), 2)])
_SAME = np.array([j // 2 == k // 2 for j, k in combinations(range(6), 2)])
CASES = {  # The size of a cluster, the design of its pairs, and alpha.
    "exchangeable": (4, np.ones((6, 1)), [1.2]),
    "toeplitz": (4, np.eye(3)[_LAGS - 1], [1.5, 1.0, 0.6]),
    "fullclust": (4, np.eye(6), [1.4, 0.9, 0.6, 1.2, 1.0, 1.5]),
    "nested": (6, np.column_stack([_SAME, ~_SAME]), [1.4, 0.6]),
    "matrix": (4, np.column_stack([np.ones(6), _LAGS]), [1.8, -0.4]),
}


def pair_tables(a: np.ndarray, b: np.ndarray, psi: float) -> np.ndarray:
    """Scale a table with that odds ratio to each pair of margins."""
    tables = np.tile([[psi, 1.0], [1.0, 1.0]], (len(a), 1, 1))
    for _ in range(200):
        tables *= (np.column_stack([1 - a, a]) / tables.sum(axis=2))[:, :, None]
        tables *= (np.column_stack([1 - b, b]) / tables.sum(axis=1))[:, None]
    return tables.reshape(-1, 4)


def joint(mu: np.ndarray, log_psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all the combinations of responses, and each cluster's probabilities of them."""
    states = np.array(list(product([0, 1], repeat=mu.shape[1])))
    margins = [
        (np.eye(4)[2 * states[:, j] + states[:, k]], pair_tables(mu[:, j], mu[:, k], np.exp(value)))
        for (j, k), value in zip(combinations(range(mu.shape[1]), 2), log_psi, strict=True)
    ]
    probabilities = np.ones((len(mu), len(states)))
    for _ in range(300):
        for cells, wanted in margins:
            probabilities *= wanted / (probabilities @ cells) @ cells.T
    if max(np.abs(probabilities @ cells - wanted).max() for cells, wanted in margins) > 1e-9:
        raise SystemExit("No distribution has these margins and odds ratios.")
    return states, probabilities


def coverage(name: str, reps: int, seed: int = 1) -> tuple[np.ndarray, int]:
    """Return each parameter's coverage, and the number of fits with a warning, which count too."""
    size, z, alpha = CASES[name]
    rng, (id, visit) = np.random.default_rng(seed), np.divmod(np.arange(CLUSTERS * size), size)
    data = pd.DataFrame({"id": id, "visit": visit, "arm": id % 2, "x": rng.uniform(-1, 1, len(id))})
    mu = expit(BETA[0] + data[["arm", "x"]].to_numpy() @ BETA[1:]).reshape(-1, size)
    states, probabilities = joint(mu, z @ alpha)
    logor, subcluster = z if name == "matrix" else name, "visit %/% 2" if name == "nested" else None
    truth, covered, warned = np.r_[BETA, alpha], [], 0
    for _ in range(reps):
        drawn = (probabilities.cumsum(axis=1)[:, :-1] < rng.random((CLUSTERS, 1))).sum(axis=1)
        seen = data.assign(y=states[drawn].ravel())[rng.random(len(data)) > MISSED]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pg.PygeeselWarning)
            fit = pg.alr("y ~ arm + x", "id", seen, "visit", logor, subcluster=subcluster)
        ends = np.vstack([fit.confint(), fit.odds_ratios(exponentiate=False).iloc[:, -2:]])
        covered.append((ends[:, 0] < truth) & (truth < ends[:, 1]))
        warned += bool(caught)
    return np.mean(covered, axis=0), warned


def main(reps: int, names: list[str]) -> None:
    print("| `logor` | Coefficients | Log odds ratios | Fits with a warning |\n|---|---|---|---|")
    for name in names:
        shares, warned = coverage(name, reps)
        cells = (
            ", ".join(f"{100 * v:.1f}" for v in part) for part in np.split(shares, [len(BETA)])
        )
        print(f"| {name} | {' | '.join(cells)} | {warned} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 4000, sys.argv[2:] or list(CASES))
