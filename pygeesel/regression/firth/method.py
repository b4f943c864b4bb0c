"""The argument ``method``, and the models that can take Firth's penalty."""

from typing import Any

from pygeesel.errors import DataError, choose
from pygeesel.families import Family
from pygeesel.families.links import UNIT_INTERVAL_LINKS

CURE = "Or use method='firth', which gives finite estimates."
_METHODS = {"glm.fit": False, "firth": True, "brglmFit": True, "brglm_fit": True}
_LINKS = {"binomial": UNIT_INTERVAL_LINKS, "poisson": ("log",)}


def is_firth(method: Any) -> bool:
    """Read the argument, in our spelling or R's. None is the default too."""
    if method is None:
        return False
    return _METHODS[choose("method", "firth" if method == "Firth" else method, _METHODS)]


def takes_penalty(family: Family) -> bool:
    return family.link.name in _LINKS.get(family.name, ())


def has_objective(family: Family) -> bool:
    """Tell whether the adjusted score is the gradient of a penalised likelihood."""
    return family.link.name in ("logit", "log")


def require_family(family: Family) -> None:
    if family.name not in _LINKS:
        raise DataError(
            f"method='firth' is for the binomial and poisson families, not {family.name}: the "
            "penalty is weighed against a likelihood whose dispersion is known. Use one of those, "
            "or leave method out."
        )
    if not takes_penalty(family):
        raise DataError(
            f"method='firth' cannot take the {family.link.name} link, under which the adjusted "
            f"means can leave the {family.name} family's range. Use the {_LINKS[family.name][0]} "
            "link, or leave method out."
        )
