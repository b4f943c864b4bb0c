"""The two parts of ``y ~ mean terms | dropout terms``."""

from collections.abc import Mapping
from typing import Any

from pygeesel.errors import FormulaError
from pygeesel.formula.parser import parse
from pygeesel.formula.terms import expand, sides


def split(formula: Any) -> tuple[str, str | None]:
    """Return the formula of the mean, and the terms after the bar if there is one."""
    if not isinstance(formula, str):
        raise FormulaError(
            "The formula must be a string such as 'y ~ time + trt | trt + lag(y)', "
            f"not {type(formula).__name__}."
        )
    response, right = sides(formula)
    if right.form != "chain" or right.labels[0] != "|":
        return formula, None
    if len(right.children) > 2:
        raise FormulaError(
            right.children[2].place.show(
                "The formula has two parts, as in 'y ~ mean terms | dropout terms'. "
                "Write a logical 'or' inside I()."
            )
        )
    mean, dropout = right.children
    return f"{'' if response is None else response.text} ~ {mean.text}".lstrip(), dropout.text


def refuse_lags(mean: str, env: Any) -> None:
    """A mean that is conditional on earlier responses is not one that the weights recover."""
    for node in () if isinstance(env, Mapping) and "lag" in env else parse(mean).walk():
        if node.form == "call" and node.value == "lag":
            raise FormulaError(
                node.place.show(
                    "lag() belongs to the dropout terms, after the bar: 'y ~ time | lag(y)'. For "
                    "an earlier covariate in the mean, make it a column of the data."
                )
            )


def right_side(formula: str) -> str:
    return sides(formula)[1].text


def own_contrasts(contrasts: Any, own: str, other: str) -> Any:
    """Leave out the contrasts of factors that only the ``other`` formula has."""
    if not isinstance(contrasts, Mapping):
        return contrasts
    ours, theirs = ({node.text for node in expand(each).variables} for each in (own, other))
    return {name: choice for name, choice in contrasts.items() if name not in theirs - ours}
