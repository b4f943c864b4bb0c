"""The scale that means are on: the link's, a transformed response's, or both."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pygeesel.arrays import Floats
from pygeesel.families import Family
from pygeesel.families.links import UNIT_INTERVAL_LINKS, Link
from pygeesel.formula import Design
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.nodes import Node
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.inference.combinations import Curve
from pygeesel.inference.model import Model


@dataclass(frozen=True)
class Scale:
    """``back`` leads to the response, whose column has that ``heading``.

    If differences on it are logs of ratios, those have the scale ``ratio``. Only values from
    ``least`` to ``most`` have a response, and at ``pole`` it is infinite.
    """

    name: str
    back: Curve
    heading: str = "response"
    ratio: "Scale | None" = None
    least: float = -np.inf
    most: float = np.inf
    pole: float = np.nan

    def interval(self, values: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Transform the ends. One that reaches the pole is infinite."""
        with np.errstate(all="ignore"):
            ends = [self.back(end.clip(self.least, self.most))[0] for end in (low, high)]
            centre = self.back(values)[0]
        crossed = (
            (low <= self.pole) & (self.pole < values),
            (values < self.pole) & (self.pole <= high),
        )
        ends = [
            np.where(far, np.copysign(np.inf, centre), end)
            for far, end in zip(crossed, ends, strict=True)
        ]
        return np.minimum(*ends), np.maximum(*ends)


def _power_of(base: float, values: Floats) -> tuple[Floats, Floats]:
    return base**values, np.log(base) * base**values


def _of_link(link: Link, values: Floats) -> tuple[Floats, Floats]:
    return link.linkinv(values), link.mu_eta(values)


def _line(slope: float, shift: float, values: Floats) -> tuple[Floats, Floats]:
    return slope * values + shift, np.full(values.shape, slope)


def _then(first: Curve, second: Curve, values: Floats) -> tuple[Floats, Floats]:
    middle, inner = first(values)
    result, outer = second(middle)
    return result, inner * outer


def _square(values: Floats) -> tuple[Floats, Floats]:
    return np.maximum(values, 0) ** 2, 2 * np.maximum(values, 0)


def _sine_squared(values: Floats) -> tuple[Floats, Floats]:
    return np.sin(values) ** 2, np.sin(2 * values)


def _logistic(values: Floats) -> tuple[Floats, Floats]:
    return special.expit(values), special.expit(values) * special.expit(-values)


def _log(values: Floats) -> tuple[Floats, Floats]:
    return np.log(values), 1 / values


def _logarithm(name: str, base: float, heading: str = "ratio") -> Scale:
    """Its own ratios are on the same scale."""
    ratio = Scale(name, partial(_power_of, base), heading)
    return Scale(name, ratio.back, ratio=ratio)


_LOG, _ODDS = _logarithm("log", math.e), _logarithm("log odds ratio", math.e, "odds.ratio").ratio
LOG_ODDS = Scale("log odds", _LOG.back, "odds", _ODDS)
_FUNCTIONS = {
    "log": _LOG,
    "log2": _logarithm("log2", 2),
    "log10": _logarithm("log10", 10),
    "log1p": Scale("log1p", partial(_then, _LOG.back, partial(_line, 1, -1))),
    "sqrt": Scale("sqrt", _square, least=0),
    "exp": Scale("exp", _log, least=0),
    "qlogis": Scale("logit", _logistic, ratio=_ODDS),
}


def link_scale(family: Family) -> Scale:
    """Return the scale of a family's link."""
    link = family.link
    ratio = {"log": _LOG.ratio, "logit": _ODDS}.get(link.name)
    headings = {"binomial": "prob", "poisson": "rate"}
    heading = headings.get(family.name.removeprefix("quasi"), "response")
    scale = Scale(link.name, partial(_of_link, link), heading, ratio)
    if link.name not in ("log", *UNIT_INTERVAL_LINKS):
        is_reciprocal = link.name in ("inverse", "1/mu^2") or link.power < 0
        scale = replace(
            scale, least=0 if link.positive_eta else -np.inf, pole=0 if is_reciprocal else np.nan
        )
    return scale


def scale_of(model: Model) -> Scale | None:
    """Return the scale of the linear predictor, or None if it is the response's."""
    link, variance = model.family.link, model.family.variance.name
    written = None if variance == "mu(1-mu)" else _written_scale(model.design)
    if link.name == "identity":
        return written
    scale = link_scale(model.family)
    if written is None:
        return scale
    back = partial(_then, scale.back, written.back)
    return replace(
        scale, name=f"{written.name}[{link.name}]", back=back, heading="response", ratio=None
    )


def unknown_function(design: Design) -> str | None:
    """Return the response, if it is a function of the data that cannot be undone here."""
    node = _response(design)
    if node is None or design.response.kind != "numeric" or _written_scale(design):
        return None
    for part in node.walk():
        is_function = part.form == "call" and part.value not in ("I", "cbind", "as.numeric")
        is_reciprocal = part.labels[:1] == ("/",) and part.children[0].form == "constant"
        if is_function or is_reciprocal or (part.form == "chain" and "^" in part.labels):
            return design.response.name
    return None


def _response(design: Design) -> Node | None:
    recipe = design.spec.recipe
    return recipe.terms.variables[0] if isinstance(recipe, FormulaRecipe) else None


def _written_scale(design: Design) -> Scale | None:
    """Undo the response's outer function, with a constant added inside it or multiplied outside."""
    if (node := _response(design)) is None:
        return None
    while node.form == "group" or (node.form == "call" and node.value == "I"):
        node = node.children[0]
    node, factor = _beside_constant(node, "*", design)
    if (
        node.form != "call"
        or not node.children
        or callable(design.spec.recipe.env.get(str(node.value)))
    ):
        return None
    name, (inner, *others) = str(node.value).removeprefix("base::"), node.children
    if name == "scale":
        scale = _standardised(design, inner) if factor is None else None
    elif name == "asin" and inner.form == "call" and inner.value == "sqrt":
        scale = Scale("asin(sqrt(mu))", _sine_squared, least=0, most=np.pi / 2)
    elif name == "log" and len(others) == 1 and node.labels[0] != "base":
        base = _constant(others[0], design)
        scale = None if base is None else _logarithm(f"log{base:g}", base)
    else:
        scale = None if others else _FUNCTIONS.get(name)
    if scale is None:
        return None
    if name.startswith(("log", "sqrt")) and (added := _beside_constant(inner, "+", design)[1]):
        back = partial(_then, scale.back, partial(_line, 1, -added))
        scale = replace(scale, name=f"{scale.name}(mu + {added:g})", back=back)
    if factor is not None and factor != 0:
        back = partial(_then, partial(_line, 1 / factor, 0), scale.back)
        least, most = sorted([factor * scale.least, factor * scale.most])
        scale = Scale(f"{factor:g}*{scale.name}", back, least=least, most=most)
    return scale


def _beside_constant(node: Node, operator: str, design: Design) -> tuple[Node, float | None]:
    if node.form == "chain" and node.labels == (operator,):
        for other, constant in (node.children, node.children[::-1]):
            if (value := _constant(constant, design)) is not None:
                return other, value
    return node, None


def _value(node: Node, design: Design) -> Any:
    return Evaluator(design.data, design.spec.recipe.env).evaluate(node)


def _constant(node: Node, design: Design) -> float | None:
    if any(name in design.outline for name in node.names()):
        return None
    value = Evaluator(design.outline, design.spec.recipe.env).evaluate(node)
    return float(value.numbers()[0]) if len(value) == 1 else None


def _standardised(design: Design, inner: Node) -> Scale:
    raw, scaled = _value(inner, design).numbers().ravel()[design.rows], design.response.values
    spread = raw.std() / scaled.std()
    centre = raw.mean() - spread * scaled.mean()
    return Scale(f"scale({centre:.3g}, {spread:.3g})", partial(_line, spread, centre))
