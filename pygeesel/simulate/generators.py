"""The public simulators."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError, warn
from pygeesel.simulate import arguments
from pygeesel.simulate.clusters import draw_clusters, exchangeable_groups
from pygeesel.simulate.dependence import Dependence, Shift, exchangeable, odds_ratio_to_correlation
from pygeesel.simulate.distances import as_metric, check_coordinates, warn_if_degrees
from pygeesel.simulate.distributions import Counts, Distribution, Normal, bernoulli
from pygeesel.simulate.fields import spatial_sampler
from pygeesel.simulate.lorelogram_models import full_alpha, lorelogram_model
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.sampler import Sampler
from pygeesel.simulate.seeds import Seed, as_generator


def binary(
    prob: ArrayLike,
    corr: ArrayLike | None = None,
    *,
    odds_ratio: ArrayLike | None = None,
    size: int | None = None,
    seed: Seed = None,
    latent: bool = False,
) -> Integers:
    """Draw correlated binary responses, by the method of Emrich and Piedmonte (1991).

    R's counterpart is ``bindata::rmvbin``.

    Parameters
    ----------
    prob : array_like
        Each response's probability of a 1. A matrix gives each draw its own, one row to a draw.
    corr : float or array_like, optional
        The Pearson correlation of all pairs, or a matrix. By default, responses are independent.
    odds_ratio : float or array_like, optional
        Instead of ``corr``: the odds ratio of all pairs, or a matrix, whose diagonal is ignored.
    size : int, optional
        The number of independent draws: by default one, or the rows of a matrix ``prob``.
    seed : int or numpy.random.Generator, optional
        The source of randomness. No global state is used.
    latent : bool
        Take ``corr`` as the correlation of the normal variables that are cut into responses.
        The responses' own correlation is then weaker.

    Returns
    -------
    numpy.ndarray
        Zeros and ones, with a row for each draw and a column for each response.

    Raises
    ------
    DataError
        If a pair cannot have its correlation. The message gives the attainable range.

    Warns
    -----
    PygeeselWarning
        If the latent matrix had to be repaired. The message says how far correlations moved.

    Examples
    --------
    >>> import numpy as np, pygeesel as pg
    >>> y = pg.simulate.binary([0.2, 0.5], corr=0.3, size=100_000, seed=1)
    >>> y.mean(axis=0).round(2), float(np.corrcoef(y.T)[0, 1].round(1))
    (array([0.2, 0.5]), 0.3)
    """
    arguments.require_same_order(prob, corr=corr, odds_ratio=odds_ratio)
    means = arguments.as_means(prob, "prob", 0, 1)
    if odds_ratio is None:
        dependence = _correlations(corr, means, latent)
    elif corr is not None or latent:
        raise DataError("odds_ratio sets the dependence by itself: leave out corr and latent.")
    else:
        dependence = _odds_ratios(odds_ratio, means)
    return _draw(bernoulli(means.ravel()), dependence, means, size, seed, np.int64)


def counts(
    mean: ArrayLike,
    corr: ArrayLike | None = None,
    *,
    size: int | None = None,
    seed: Seed = None,
    latent: bool = False,
    theta: ArrayLike | None = None,
) -> Integers:
    """Draw Poisson or negative binomial counts that have the stated Pearson correlation.

    The counts are quantiles of correlated normal variables. ``latent=True`` is the way Patarini
    (2024) calls R's ``PoisNor::genPoisNor``.

    Parameters
    ----------
    mean : array_like
        Each response's mean. A matrix gives each draw its own, one row to a draw.
    corr, size, seed, latent
        As in :func:`binary`.
    theta : float or array_like, optional
        The negative binomial's shape, for a variance of ``mean + mean**2 / theta``.
        By default, and where it is infinite, counts are Poisson.

    Returns
    -------
    numpy.ndarray
        Counts, with a row for each draw and a column for each response.

    Examples
    --------
    >>> import numpy as np, pygeesel as pg
    >>> y = pg.simulate.counts([0.5, 3.0], corr=0.6, theta=2, size=100_000, seed=1)
    >>> y.mean(axis=0).round(1), float(np.corrcoef(y.T)[0, 1].round(1))
    (array([0.5, 3. ]), 0.6)
    """
    arguments.require_same_order(mean, corr=corr, theta=theta)
    means = arguments.as_means(mean, "mean", 0, 1e12)
    shape = arguments.per_response(np.inf if theta is None else theta, "theta", means.shape)
    arguments.require(shape >= 1e-4, shape, "theta", "be at least 0.0001")
    distribution = Counts(means.ravel(), np.inf, np.broadcast_to(1 / shape, means.shape).ravel())
    return _draw(distribution, _correlations(corr, means, latent), means, size, seed, np.int64)


def normal(
    mean: ArrayLike,
    corr: ArrayLike | None = None,
    *,
    sd: ArrayLike = 1.0,
    size: int | None = None,
    seed: Seed = None,
) -> Floats:
    """Draw correlated normal responses, as R's ``mvtnorm::rmvnorm`` does.

    Parameters
    ----------
    mean : array_like
        Each response's mean. A matrix gives each draw its own, one row to a draw.
    corr, size, seed
        As in :func:`binary`.
    sd : float or array_like
        The standard deviation of all responses, or of each.

    Returns
    -------
    numpy.ndarray
        A row for each draw and a column for each response.

    Examples
    --------
    >>> import numpy as np, pygeesel as pg
    >>> y = pg.simulate.normal([0, 1, 2], corr=0.5, sd=2, size=100_000, seed=1)
    >>> np.cov(y.T).round()[0]
    array([4., 2., 2.])
    """
    arguments.require_same_order(mean, corr=corr, sd=sd)
    means = arguments.as_means(mean, "mean", -np.inf, np.inf)
    scale = arguments.per_response(sd, "sd", means.shape)
    arguments.require((scale >= 0) & np.isfinite(scale), scale, "sd", "be finite, and zero or more")
    dependence = _correlations(corr, means, True)
    values = _draw(Normal(np.zeros(means.size)), dependence, means, size, seed, np.float64)
    values *= scale
    values += means
    return values


def beta_binomial(
    prob: ArrayLike,
    trials: ArrayLike,
    rho: ArrayLike,
    *,
    corr: ArrayLike | None = None,
    size: int | None = None,
    seed: Seed = None,
    latent: bool = False,
) -> Integers:
    """Draw overdispersed counts of successes (Skellam 1948), independent or correlated.

    The variance is ``trials * prob * (1 - prob) * (1 + (trials - 1) * rho)``, as in R's
    ``VGAM::rbetabinom``.

    Parameters
    ----------
    prob : array_like
        Each response's probability of success. A matrix gives each draw its own.
    trials : int or array_like
        The number of trials of all responses, or of each.
    rho : float or array_like
        The correlation between two trials of one response, in [0, 1). Zero gives the binomial.
    corr, size, seed, latent
        As in :func:`binary`: ``corr`` is the correlation between the counts.

    Returns
    -------
    numpy.ndarray
        Successes, with a row for each draw and a column for each response.

    Examples
    --------
    >>> import pygeesel as pg
    >>> y = pg.simulate.beta_binomial([0.5], trials=20, rho=0.2, size=400_000, seed=1)
    >>> float(y.mean().round()), float(y.var().round())
    (10.0, 24.0)
    """
    arguments.require_same_order(prob, trials=trials, rho=rho, corr=corr)
    shares = arguments.as_means(prob, "prob", 0, 1)
    n = arguments.as_trials(trials, shares.shape)
    within = arguments.per_response(rho, "rho", shares.shape)
    arguments.require((within >= 0) & (within < 1), within, "rho", "lie in [0, 1)")
    means, spread = n * shares, np.where(n > 1, within / (1 - within), 0.0)
    distribution = Counts(means.ravel(), n.ravel(), spread.ravel())
    return _draw(distribution, _correlations(corr, means, latent), means, size, seed, np.int64)


def spatial_binary(
    prob: ArrayLike,
    coords: ArrayLike,
    model: str = "exponential",
    *,
    alpha: ArrayLike | Mapping[str, float],
    trials: ArrayLike = 1,
    metric: str = "euclidean",
    size: int = 1,
    seed: Seed = None,
) -> Integers:
    """Draw binary responses whose log odds ratios fall with distance (Panizza 2019, ch. 3).

    Parameters
    ----------
    prob : float or array_like
        The probability of a case, in all rows or in each.
    coords : array_like
        Two columns: each row's x and y, or its longitude and latitude in degrees.
    model : str
        ``"exponential"``, ``"gaussian"``, ``"spherical"``, ``"wave"`` or ``"nonspatial"``.
    alpha : sequence or mapping
        (sill, range), (nugget, sill, range), the nonspatial model's nugget, or a fit's ``alpha``.
    trials : int or array_like
        The number of people in all rows, or in each.
    metric : str
        ``"euclidean"``, or ``"great_circle"`` for degrees, with the range in km.
    size, seed
        As in :func:`binary`.

    Returns
    -------
    numpy.ndarray
        Numbers of cases, with a row for each draw and a column for each row of ``coords``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> coords = [(0, 0), (0, 0), (1, 0), (5, 5)]
    >>> pg.simulate.spatial_binary(0.3, coords, alpha=(1.0, 2.0), size=10, seed=1).shape
    (10, 4)
    """
    metric, curve = as_metric(metric), lorelogram_model(model)
    points, parameters = check_coordinates(coords, metric), full_alpha(curve, alpha)
    if not len(points):
        raise DataError("coords has no rows: give each response's location.")
    shape = (len(points),)
    means = np.broadcast_to(
        arguments.as_means(arguments.per_response(prob, "prob", shape), "prob", 0, 1), shape
    )
    people = arguments.as_trials(trials, shape)
    size, rng = arguments.as_size(size, len(points)), as_generator(seed)
    warn_if_degrees(points, metric, tuple(map(str, getattr(coords, "columns", ()))))
    sampler = spatial_sampler(means, points, curve, parameters, metric, people, quick=False)
    warn_of_repair(sampler.repair, shape)
    return sampler.draw(size, rng)


def _correlations(corr: ArrayLike | None, means: Floats, latent: bool) -> Dependence:
    width = means.shape[-1]
    matrix = arguments.as_association(0.0 if corr is None else corr, "corr", width)
    if matrix.ndim == 0:
        return exchangeable(float(np.clip(matrix, -1, 1)), latent=latent)
    strongest = max((np.abs(matrix[i, :i]).max() for i in range(1, width)), default=0.0)

    def target(first: Integers, second: Integers) -> Floats:
        return np.asarray(np.clip(matrix[first % width, second % width], -1, 1))

    return Dependence(target, float(strongest), latent)


def _odds_ratios(odds_ratio: ArrayLike, means: Floats) -> Dependence:
    width, prob = means.shape[-1], means.ravel()
    matrix = np.broadcast_to(
        arguments.as_association(odds_ratio, "odds_ratio", width), (width, width)
    )

    def target(first: Integers, second: Integers) -> Floats:
        excess = matrix[first % width, second % width] - 1
        return odds_ratio_to_correlation(prob, first, second, excess)

    return Dependence(target, 1.0, is_exchangeable=np.ndim(odds_ratio) == 0)


def _draw(
    distribution: Distribution,
    dependence: Dependence,
    means: Floats,
    size: int | None,
    seed: Seed,
    dtype: type,
) -> np.ndarray:
    rows, width = len(np.atleast_2d(means)), means.shape[-1]
    size, rng = arguments.as_size(rows if size is None else size, width), as_generator(seed)
    if means.ndim == 2 and size != rows:
        raise DataError(
            f"A matrix of means gives one draw for each of its {rows} rows, so size cannot be "
            f"{size}. Leave size out, or give a one-dimensional array of means."
        )
    repeats = size if means.ndim == 1 else 1
    if dependence.strongest == 0 and (direct := distribution.sample(repeats, rng)) is not None:
        return direct.reshape(size, width).astype(dtype, copy=False)

    def describe(first: int, second: int) -> str:
        pair = _name_pair(first, second, means.shape)
        return f"With means {means.flat[first]:.6g} and {means.flat[second]:.6g}, {pair}"

    dependence = replace(dependence, describe=describe)
    if means.ndim == 2:
        values, shift = draw_clusters(distribution, dependence, np.arange(size + 1) * width, 1, rng)
        warn_of_repair(shift, means.shape, latent=dependence.latent)
        return values.reshape(size, width).astype(dtype, copy=False)
    margins = Margins(distribution, None if dependence.latent else dependence.strongest)
    columns = np.arange(width)
    sampler = Sampler(
        margins, dependence, columns, groups=exchangeable_groups(margins, dependence, columns)
    )
    warn_of_repair(sampler.repair, means.shape, latent=dependence.latent)
    return sampler.draw(size, rng, dtype)


def _name_pair(first: int, second: int, shape: tuple[int, ...]) -> str:
    row, width = first // shape[-1], shape[-1]
    if first == second:
        return f"two people in row {first}"
    return f"responses {first % width} and {second % width}" + (
        f" of row {row}" * (len(shape) == 2)
    )


def warn_of_repair(shift: Shift | None, shape: tuple[int, ...], *, latent: bool = False) -> None:
    """Say how far the repair of a latent matrix moved the correlations, if it did."""
    if shift is not None:
        warn(
            "The latent correlation matrix is not positive definite, so the nearest correlation "
            f"matrix was used. The {'latent' if latent else 'achieved'} correlations moved by up "
            f"to {shift.largest_shift:.3g}: {_name_pair(shift.first, shift.second, shape)} have "
            f"{shift.achieved:.4g}, not {shift.asked:.4g}. The means are kept."
        )
