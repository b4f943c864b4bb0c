"""Coverage of 95% intervals, and the size of the test of proportional odds, with 100 clusters.

    python -m benchmarks.multinomial_coverage [REPLICATES] [WORD]

The responses come from a normal copula, which has the model's probabilities and no local odds
ratio structure. It uses nothing of pygeesel. ``WORD`` keeps the settings whose name has it.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import pygeesel as pg

CLUSTERS, VISITS, LEVELS = 100, 4, 4
_CUMULATIVE = {
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "cauchit": stats.cauchy.cdf,
}
SETTINGS = [
    *(("logit", name) for name in ("independence", "uniform", "category.exch", "time.exch", "RC")),
    *((link, "category.exch") for link in ("probit", "cloglog", "cauchit", "acl")),
    *(("nominal", name) for name in ("independence", "time.exch", "RC")),
]


def true_coefficients(link: str) -> np.ndarray:
    """Return a line for each equation: the intercept, the arm, a covariate and the visit."""
    if link == "nominal":
        return np.array([[0.3, 0.5, -0.4, 0.1], [0.0, -0.3, 0.3, -0.1], [-0.2, 0.4, 0.0, 0.15]])
    cuts = [0.2, 0.0, -0.2] if link == "acl" else [-1.2, -0.2, 0.7]
    return np.column_stack([cuts, np.tile([0.4, -0.3, 0.1], (LEVELS - 1, 1))])


def draw(link: str, rng: np.random.Generator) -> pd.DataFrame:
    """Return a trial with latent correlations of 0.6, 0.45 and 0.375, and a tenth missing."""
    id, visit = np.divmod(np.arange(CLUSTERS * VISITS), VISITS)
    data = pd.DataFrame({"arm": id % 2, "x": rng.normal(size=len(id)), "visit": visit - 1.5})
    eta = np.column_stack([np.ones(len(id)), data]) @ true_coefficients(link).T
    lags = np.abs(np.subtract.outer(range(VISITS), range(VISITS)))
    root = np.linalg.cholesky(np.where(lags, 0.3 + 0.6 * 0.5**lags, 1))

    def uniforms() -> np.ndarray:
        return stats.norm.cdf(rng.normal(size=(CLUSTERS, VISITS)) @ root.T).ravel()

    if link == "nominal":  # The category of the greatest utility, with Gumbel errors.
        errors = stats.gumbel_r.ppf([uniforms() for _ in range(LEVELS)]).T
        y = (np.pad(eta, ((0, 0), (0, 1))) + errors).argmax(axis=1)
    else:
        logits = np.pad(eta[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        adjacent = special.softmax(logits, axis=1).cumsum(axis=1)[:, :-1]
        below = adjacent if link == "acl" else _CUMULATIVE[link](eta)
        y = (uniforms()[:, None] > below).sum(axis=1)
    return data.assign(id=id, y=y)[rng.random(len(id)) > 0.1]


def study(link: str, structure: str, replicates: int) -> str:
    """Return the range of the coefficients' coverages, and the count of fits that failed."""
    lines, rng = true_coefficients(link), np.random.default_rng(1)
    truth = lines.ravel() if link == "nominal" else np.r_[lines[:, 0], lines[0, 1:]]
    options = {} if link == "nominal" else {"link": link}
    fitter, covered, rejected = pg.ordLORgee if options else pg.nomLORgee, [], []
    for _ in range(replicates):
        try:
            fit = fitter(
                "y ~ arm + x + visit", draw(link, rng), "id", "visit", LORstr=structure, **options
            )
        except pg.FitError:
            continue
        ends = [fit.confint(type=type).to_numpy() for type in ("robust", "mancl-derouen")]
        covered.append([(low <= truth) & (truth <= high) for low, high in np.swapaxes(ends, 1, 2)])
        if options:
            rejected.append(fit.proportional_odds_test().iloc[0, -1] < 0.05)
    ranges = (f"{own.min():.1f} to {own.max():.1f}" for own in 100 * np.mean(covered, axis=0))
    size = f"{100 * np.mean(rejected):.1f}" if rejected else ""
    return f"| {link} | {structure} | {' | '.join(ranges)} | {size} | {replicates - len(covered)} |"


if __name__ == "__main__":
    replicates, word = int((*sys.argv[1:], 2000)[0]), "".join(sys.argv[2:3])
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    print("| Link | LORstr | Robust, % | Mancl-DeRouen, % | Test's size, % | Failed |")
    print("|---" * 6 + "|")
    for setting in SETTINGS:
        if word in " ".join(setting):
            print(study(*setting, replicates), flush=True)
