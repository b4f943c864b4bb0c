"""Code a response for its family as R does, and refuse one that the family cannot have."""

from dataclasses import dataclass

import numpy as np

from pygeesel.errors import FOR_CATEGORIES, DataError, warn
from pygeesel.families import Family
from pygeesel.families.family import traits
from pygeesel.formula import Design

_ROWS_IN_CACHE = 32_768
_COUNT_TOLERANCE = 1e-3  # R's, for counts of successes.


@dataclass(frozen=True, eq=False)
class Outcome:
    """The response on the model's scale, in the design's row order.

    ``weights`` are the prior weights times the trials, or None where all are 1. ``trials`` is set
    for ``cbind(s, f)`` alone. ``event`` names what a 1 stands for, if the response had levels.
    """

    y: np.ndarray
    weights: np.ndarray | None
    trials: np.ndarray | None = None
    event: str | None = None


def prepare_outcome(design: Design, family: Family) -> Outcome:
    """Return the coded response and weights."""
    response = design.response
    if design.weights is not None and not design.weights.any():
        raise DataError("Every weight is zero, so there is nothing to fit. Check the weights.")
    if response.kind == "matrix":
        return _from_counts(design, family)
    if response.kind in ("factor", "text"):
        return _from_levels(design, family)
    y = response.values
    if traits(family).is_binomial and design.weights is not None:
        y = np.where(design.weights == 0, 0.0, y)
    _check_range(design, family, y)
    return Outcome(y, design.weights, event="TRUE" if response.kind == "logical" else None)


def _from_counts(design: Design, family: Family) -> Outcome:
    name, counts = design.response.name, design.response.values
    if not traits(family).is_binomial or counts.shape[1] != 2:
        raise DataError(
            f"The response {name} has {counts.shape[1]} columns. Only the binomial and "
            "quasibinomial families take a matrix, as cbind(successes, failures)."
        )
    _refuse(
        design,
        counts.min(axis=1),
        counts.min(axis=1) < 0,
        "counts cannot be negative. The second column holds the failures, not the total",
    )
    trials = counts[:, 0] + counts[:, 1]
    if not trials.any():
        raise DataError(f"The response {name} has no trials: both counts are zero in every row.")
    if family.fixed_dispersion and _fractional(counts):
        warn(f"The response {name} has counts that are not whole numbers. Use quasibinomial.")
    y = np.divide(counts[:, 0], trials, out=np.zeros_like(trials), where=trials > 0)
    return Outcome(y, trials if design.weights is None else trials * design.weights, trials)


def _from_levels(design: Design, family: Family) -> Outcome:
    response = design.response
    levels = [str(level) for level in response.levels or ()]
    shown = ", ".join(map(repr, levels[:6])) + (", ..." if len(levels) > 6 else "")
    more = f" {FOR_CATEGORIES}" * (len(levels) > 2)
    if family.variance.name != "mu(1-mu)":
        raise DataError(
            f"The response {response.name} is not numeric (its values are {shown}), which the "
            f"{family.name} family needs. For a yes/no outcome use family='binomial'. For the "
            f"codes behind labels, or a factor's level numbers, write as.numeric({response.name})."
            + more
        )
    if len(levels) < 2 or (response.kind == "text" and len(levels) > 2):
        raise DataError(
            f"The response {response.name} has {len(levels)} distinct value(s) ({shown}), and a "
            f"binomial model needs two. Name the event, as in "
            f'I({response.name} == "{levels[-1]}").{more}'
        )
    if len(levels) > 2:
        warn(
            f"The response {response.name} has {len(levels)} levels. As in R, the first "
            f"({levels[0]!r}) is the failure and all the others are the event.{more}"
        )
    return Outcome(
        (response.values > 0).astype(float), design.weights, event=" or ".join(levels[1:])
    )


def _check_range(design: Design, family: Family, y: np.ndarray) -> None:
    low, high = family.variance.bounds
    name, least = design.response.name, y.min()
    if high == 1 and (least < 0 or y.max() > 1):
        _refuse(
            design,
            y,
            (y < 0) | (y > 1),
            f"the {family.name} family needs values from 0 to 1. For counts, use "
            "cbind(successes, failures); for other codes, use factor()",
        )
    if (traits(family).positive_response or family.variance.name == "mu^3") and least <= 0:
        _refuse(
            design,
            y,
            y <= 0,
            f"the {family.name} family needs positive values. For data with zeros, use "
            'quasi(link="log", variance="mu^2")',
        )
    if low == 0 and least < 0:
        _refuse(
            design,
            y,
            y < 0,
            f"the {family.name} family cannot have negative values. Check for a missing-value "
            "code, or use the gaussian family",
        )
    if family.fixed_dispersion:
        counts = (
            y * design.weights if traits(family).is_binomial and design.weights is not None else y
        )
        if _fractional(counts):
            hint = f"Use quasi{family.name}."
            if counts is not y and not _fractional(y):
                hint = (
                    "It is 0 or 1, so the weights are not trials. Sampling and inverse-probability "
                    "weights need quasibinomial, with robust standard errors."
                )
            elif traits(family).is_binomial:
                hint = "Give the trials as weights, or use quasibinomial."
            warn(f"The response {name} gives counts that are not whole numbers. {hint}")


def _fractional(counts: np.ndarray) -> bool:
    for first in range(0, len(counts), _ROWS_IN_CACHE):
        rounded = np.rint(part := counts[first : first + _ROWS_IN_CACHE])
        if (rounded != part).any() and np.abs(rounded - part).max() > _COUNT_TOLERANCE:
            return True
    return False


def _refuse(design: Design, values: np.ndarray, bad: np.ndarray, reason: str) -> None:
    if bad.any():
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f" (and {others} more are out of range)" if others else ""
        raise DataError(
            f"The response {design.response.name} is {values[first]:.10g} in the row labelled "
            f"{design.index[first]}{more}, but {reason}."
        )
