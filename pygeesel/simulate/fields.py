"""Spatial binary responses whose log odds ratios follow a lorelogram model (Panizza 2019)."""

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.simulate.dependence import Dependence, odds_ratio_to_correlation
from pygeesel.simulate.distances import embed, from_chord
from pygeesel.simulate.distinct import number_rows
from pygeesel.simulate.distributions import bernoulli
from pygeesel.simulate.lorelogram_models import Alpha, LorelogramModel
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.sampler import Sampler

_MOST_SITES_TABULATED = 512


def spatial_sampler(
    prob: Floats,
    points: Floats,
    model: LorelogramModel,
    alpha: Alpha,
    metric: str = "euclidean",
    trials: Floats | Integers | None = None,
    *,
    quick: bool = True,
) -> Sampler:
    """Return a sampler of each row's cases, for checked input. It reports repairs, and never warns.

    A row holds ``trials`` people. Rows with equal location and probability share one row of the
    latent matrix, so its order does not grow with the number of people.
    """
    prob = np.ascontiguousarray(prob, dtype=np.float64)
    places = embed(np.asarray(points, dtype=np.float64), metric) + 0.0
    sites, site_rows = number_rows(*places.T)
    axes = np.ascontiguousarray(places[site_rows].T)

    def excess_between(a: Integers, b: Integers) -> Floats:
        chord = np.sqrt(sum((axis[a] - axis[b]) ** 2 for axis in axes))
        log_odds_ratio = model.log_odds_ratio(from_chord(chord, metric), alpha)
        return np.asarray(np.expm1(np.minimum(log_odds_ratio, 300)))

    table = None
    if len(site_rows) <= _MOST_SITES_TABULATED:
        numbers = np.arange(len(site_rows))
        table = excess_between(numbers[:, None], numbers).ravel()

    def target(first: Integers, second: Integers) -> Floats:
        a, b = sites[first], sites[second]
        excess = excess_between(a, b) if table is None else table[a * len(site_rows) + b]
        return odds_ratio_to_correlation(prob, first, second, excess)

    people = np.ones(len(prob), np.int64) if trials is None else np.rint(trials).astype(np.int64)
    # An empty row is never drawn, so it may join any group.
    groups, present = np.zeros(len(prob), dtype=np.int64), people > 0
    groups[present] = number_rows(sites[present], prob[present])[0]
    return Sampler(
        Margins(bernoulli(prob), 1.0),
        Dependence(target, 1.0),
        np.arange(len(prob)),
        groups=groups,
        trials=people,
        quick=quick,
    )
