"""The glm that a GEE starts from, with Firth's penalty or without."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.families import Family
from pygeesel.inference.model import Model
from pygeesel.inference.partitioned import PartitionedModel
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.firth.analysis import FirthAnalysis
from pygeesel.regression.firth.method import CURE, is_firth

_CURE_ELSEWHERE = "Or fit each structure by gee with method='firth', which gives finite estimates."


def _is_logistic(family: Family) -> bool:
    return (family.name, family.link.name) == ("binomial", "logit")


def _require_logistic(family: Family) -> None:
    if not _is_logistic(family):
        raise DataError(
            "A GEE with method='firth' needs the binomial family and the logit link, for which "
            f"its penalty is defined, not {family.name} with {family.link.name}. Use "
            "family='binomial', or leave method out."
        )


def starting_glm(given: Mapping[str, Any], model: Model, start: Floats | None) -> GlmAnalysis:
    """Fit the glm that a GEE starts from. Separation points to the cure, where there is one."""
    if is_firth(given.get("method")):
        _require_logistic(model.family)
        return FirthAnalysis.of(model, start)
    cure = CURE if "method" in given else _CURE_ELSEWHERE * ("candidates" in given)
    return plain_glm(model, start, cure * _is_logistic(model.family))


def plain_glm(model: Model, start: Floats | None = None, cure: str = "") -> GlmAnalysis:
    """Fit it without the penalty, in memory or by partitions."""
    if isinstance(model, PartitionedModel):
        from pygeesel.regression.partitioned import PartitionedGlm

        return PartitionedGlm.of(model, start, cure=cure)
    glm = GlmAnalysis.of(model, start, as_start=True)
    return replace(glm, cure=cure) if cure else glm
