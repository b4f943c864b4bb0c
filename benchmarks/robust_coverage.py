"""How often the robust likelihood's 95% interval covers, where a few rows carry the information.

Run ``python -m benchmarks.robust_coverage [REPLICATES]``. It prints a table of
docs/robust-likelihood.md. The counts are negative binomial, and the model is Poisson.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

import pygeesel as pg

Covariate = Callable[[np.random.Generator, int], np.ndarray]

# The covariate, its slope, and the counts' theta.
DESIGNS: dict[str, tuple[Covariate, float, float]] = {
    "Lognormal x, slope 0.3, theta 3": (lambda rng, n: rng.lognormal(size=n), 0.3, 3),
    "Lognormal x, slope 0.1, theta 1": (lambda rng, n: rng.lognormal(size=n), 0.1, 1),
    "4 exposed rows, slope 0.5, theta 3": (lambda rng, n: 1.0 * (np.arange(n) < 4), 0.5, 3),
    "4 exposed rows, slope 1, theta 1": (lambda rng, n: 1.0 * (np.arange(n) < 4), 1.0, 1),
}


def coverage(name: str, n: int, reps: int, seed: int = 7) -> np.ndarray:
    """Return the shares for the default and for the residual degrees of freedom."""
    (covariate, slope, theta), rng, covered = DESIGNS[name], np.random.default_rng([seed, n]), []
    for _ in range(reps):
        x = covariate(rng, n)
        y = rng.poisson(rng.gamma(theta, np.exp(1 + slope * x) / theta))
        with suppress(pg.FitError):
            fit = pg.glm("y ~ x", "poisson", {"x": x, "y": y})
            tests = [
                pg.robust_likelihood(fit, "x", df=df).test(slope) for df in ("auto", "residual")
            ]
            covered.append([test.p_value > 0.05 for test in tests])
    return np.mean(covered, axis=0)


def main(reps: int = 2000) -> None:
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    print("| Design | n = 20 | 50 |\n|---|---|---|")
    for name in DESIGNS:
        cells = ["{:.1f} ({:.1f})".format(*100 * coverage(name, n, reps)) for n in (20, 50)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
