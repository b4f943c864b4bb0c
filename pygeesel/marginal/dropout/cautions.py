"""The cautions that only a GEE with dropout weights has."""

from pygeesel.algebra.leverage import effective_number
from pygeesel.errors import listed
from pygeesel.inference.analysis import Caution
from pygeesel.marginal.dropout.weights import Weighting

_EXTREME = 10  # Times the mean weight.
_FEW_EFFECTIVE = 200


def own_cautions(weighting: Weighting, type: str | None) -> list[Caution]:
    """Return those that apply under that type of covariance."""
    if weighting.glm is None:
        text = "No response is missing, so every weight is 1 and no dropout model was fitted."
        return [Caution(text, warns=False)]
    few = _few_effective(weighting) if type in (None, "robust") else None
    return list(filter(None, (_certain_to_stay(weighting), _extreme(weighting), few)))


def _few_effective(weighting: Weighting) -> Caution | None:
    if weighting.level != "clusters" or effective_number(weighting.units) >= _FEW_EFFECTIVE:
        return None
    return Caution(
        "With weights by cluster and so few clusters, robust standard errors tend to be too "
        "small.\nUse summary(vcov='mancl-derouen'), or level='observations'.",
        warns=False,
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
