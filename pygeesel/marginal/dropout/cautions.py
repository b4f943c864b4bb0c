"""The cautions that only a GEE with dropout weights has."""

import numpy as np

from pygeesel.algebra.leverage import effective_number
from pygeesel.errors import FitError, listed
from pygeesel.inference.analysis import Caution
from pygeesel.marginal.dropout.weights import Weighting
from pygeesel.marginal.sandwiches import Sandwiches

_EXTREME = 10  # Times the mean weight.
_FEW_EFFECTIVE = 200
_TOO_SHORT = 1.08  # A 95% interval that should be this much longer covers 93%.


def own_cautions(weighting: Weighting) -> list[Caution]:
    """Return those of the weights."""
    if weighting.glm is None:
        text = "No response is missing, so every weight is 1 and no dropout model was fitted."
        return [Caution(text, warns=False)]
    return list(filter(None, (_certain_to_stay(weighting), _extreme(weighting))))


def too_short(weighting: Weighting, sandwiches: Sandwiches) -> Caution | None:
    """Heavy clusters pull the fit and the dropout model to themselves, and so shrink the meat.

    The text has no figure of this fit, so that the many fits of one call give one warning.
    """
    by_cluster = weighting.level == "clusters"
    count = float(effective_number(weighting.units if by_cluster else weighting.weights.sum(1)))
    if weighting.glm is None or count >= _FEW_EFFECTIVE:
        return None
    try:
        plain, wide = map(sandwiches.covariance, ("robust", "mancl-derouen"))
    except FitError:  # The sandwich is degenerate, which has a caution of its own.
        return None
    with np.errstate(all="ignore"):
        ratio = np.max(wide.half_widths(0.95) / plain.half_widths(0.95))
    way_out = "Use vcov='mancl-derouen'" + ", or level='observations'" * by_cluster
    return Caution(
        f"With these weights and so few clusters, the robust intervals are too short. {way_out}.",
        warns=bool(ratio > _TOO_SHORT),
        brief=f"With their weights, the {len(weighting.weights):,} clusters count as {count:,.0f}, "
        f"so robust intervals tend to be\ntoo short. Small-sample ones are up to {ratio - 1:.0%} "
        f"longer. {way_out}.",
    )


def _certain_to_stay(weighting: Weighting) -> Caution | None:
    glm = weighting.glm
    if glm is None or glm.separated is None:
        return None
    names = [glm.names[j] for j in glm.separated.columns if glm.names[j] != "(Intercept)"]
    text = (
        f"Separation in the dropout model, by {listed(names)}: nobody left at "
        f"{glm.separated.rows:,} of the visits at risk, whose chance of staying was set to 1. The "
        "dropout model's estimates for those columns mean nothing."
    )
    if weighting.level == "observations":
        return Caution(f"{text} The weights and the GEE are not harmed.")
    return Caution(
        f"{text} If an earlier response decides who cannot leave, weights by cluster are biased. "
        "Use level='observations'."
    )


def _extreme(weighting: Weighting) -> Caution | None:
    units = weighting.units
    if (largest := units.max()) <= _EXTREME * units.mean():
        return None
    schedule = weighting.schedule
    cluster = schedule.grouping.name(int(weighting.weights.argmax()) // schedule.n_visits)
    other = ", or use level='observations'" * (weighting.level == "clusters")
    return Caution(
        f"Some weights are extreme: {(units > _EXTREME * units.mean()).sum():,} exceed {_EXTREME} "
        f"times their mean, and the largest is {largest:,.1f}, in the cluster {cluster}. A few "
        "clusters may then decide the estimates, and the standard errors tend to be too small. "
        f"See cooks_distance(), and simplify the dropout model{other}."
    )
