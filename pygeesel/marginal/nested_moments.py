"""The moment estimator of the nested correlation: that of its zcor, without listing the pairs."""

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.marginal.moments import GeepackMoments, Moments


def within_and_between(moments: Moments) -> Floats:
    """Return the mean product of two rows of a subcluster, and of two subclusters' rows."""
    parts = moments.clusters.require_subclusters()
    pairs, scale = parts.pair_counts, moments.estimated_scale()
    if isinstance(moments, GeepackMoments):
        scale = moments.scale
        if moments.weights is not None:
            pairs = parts.pair_sums(moments.weights).sum(axis=1)
    if not (pairs > 0).all():
        where = "between" if pairs[0] > 0 else "within"
        raise FitError(
            f"No pair of rows {where} subclusters has any weight, so their correlation cannot be "
            "estimated. Check the weights, or use corstr='exchangeable'."
        )
    products: Floats = parts.pair_sums(moments.values).sum(axis=1)
    return products / (scale * pairs)
