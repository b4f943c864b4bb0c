"""Prevalence surveys with a known truth, drawn without pygeesel."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

FORMULA = "cbind(pos, n - pos) ~ env + vil + net"
PLACES = {"coords": ("lon", "lat"), "metric": "great_circle"}


def kilometres(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return the matrix of great-circle distances."""
    east, north = np.radians(longitude), np.radians(latitude)
    across = np.cos(north)[:, None] * np.cos(north) * np.sin((east[:, None] - east) / 2) ** 2
    haversine = np.sin((north[:, None] - north) / 2) ** 2 + across
    return 2 * 6371.0 * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))


def survey(
    seed: int,
    sites: int = 100,
    towns: int = 12,
    sizes: tuple[int, int] = (10, 400),
    prev: float = 0.25,
    spatial: float = 0.15,
    nugget: float = 0.0,
    scale: float = 20.0,
    link: str = "probit",
    long: float = 0.0,
    long_scale: float = 150.0,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return counts by village and bed net, and the true coefficients of ``FORMULA``.

    Villages of log-uniform sizes lie round towns, or anywhere with ``towns=0``, in a box of 440 km.
    ``env`` is smooth in space, ``vil`` is a coin for each village, and ``net`` one for each person.
    ``spatial``, ``long`` and ``nugget`` are the variances of two exponential fields and a village
    effect: as shares of a latent normal's, or with ``link="logit"`` on the logit scale. Either way
    the marginal mean is exactly logistic.
    """
    rng = np.random.default_rng(seed)
    places = rng.uniform([10, 3], [14, 7], (towns or sites, 2))
    if towns:
        places = places[rng.integers(towns, size=sites)] + rng.normal(0, 0.15, (sites, 2))
    distance = kilometres(*places.T)
    people = np.exp(rng.uniform(*np.log(sizes), sites)).round().astype(int)
    env = normal_field(rng, (1 + distance / 40) * np.exp(-distance / 40))
    env = (env - env.mean()) / env.std()
    vil, with_net = rng.integers(0, 2, sites), rng.binomial(people, 0.5)
    effect = np.sqrt(spatial) * normal_field(rng, np.exp(-distance / scale))
    effect += np.sqrt(nugget) * rng.standard_normal(sites)
    if long:
        effect += np.sqrt(long) * normal_field(rng, np.exp(-distance / long_scale))
    village, net = np.tile(np.arange(sites), 2), np.repeat([0, 1], sites)
    beta, variance = np.array([logit(prev), 0.4, 0.3, -0.5]), spatial + nugget + long
    mean = expit(beta[0] + beta[1] * env[village] + beta[2] * vil[village] + beta[3] * net)
    if link == "probit":
        prob = ndtr((ndtri(mean) + effect[village]) / np.sqrt(1 - variance))
    else:
        prob = expit(conditional_logit(mean, variance) + effect[village])
    n = np.concatenate([people - with_net, with_net])
    villages = pd.DataFrame({"lon": places[:, 0], "lat": places[:, 1], "env": env, "vil": vil})
    counts = villages.iloc[village].assign(village=village, net=net, n=n, pos=rng.binomial(n, prob))
    return counts[n > 0].reset_index(drop=True), beta


def households(
    counts: pd.DataFrame, seed: int, spread: float = 0.002, size: int = 5
) -> pd.DataFrame:
    """Split villages into households of about ``size``, scattered by ``spread`` degrees.

    The responses stay as they were, and so does the truth.
    """
    rng = np.random.default_rng(seed)
    people = counts.loc[counts.index.repeat(counts["n"])].copy()
    people["pos"] = (people.groupby(level=0).cumcount() < people["pos"]).astype(int)
    houses = np.maximum(people.groupby("village")["n"].transform("size").to_numpy() // size, 1)
    people["house"] = people["village"] * 1000 + rng.integers(0, houses)
    house = pd.factorize(people["house"])[0]
    people[["lon", "lat"]] += rng.normal(0, spread, (house.max() + 1, 2))[house]
    keys = ["village", "house", "lon", "lat", "env", "vil", "net"]
    return people.assign(n=1).groupby(keys, as_index=False)[["n", "pos"]].sum()


def normal_field(rng: np.random.Generator, correlation: np.ndarray) -> np.ndarray:
    """Draw standard normal variables with these correlations."""
    size = len(correlation)
    return np.linalg.cholesky(correlation + 1e-8 * np.eye(size)) @ rng.standard_normal(size)


def conditional_logit(mean: np.ndarray, variance: float) -> np.ndarray:
    """Solve for the logits whose average over a normal effect is ``mean``, by Newton's method."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, value = weights / weights.sum(), logit(mean)
    for _ in range(30):
        prob = expit(value[:, None] + np.sqrt(variance) * nodes)
        value -= (prob @ weights - mean) / ((prob * (1 - prob)) @ weights)
    return value
