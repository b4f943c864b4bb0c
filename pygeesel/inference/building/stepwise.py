"""``step``: the search that changes one term at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pygeesel.arguments import flag, numeric_array, positive, whole
from pygeesel.errors import DataError, choose, listed, warn
from pygeesel.formula import Design
from pygeesel.habits import explained
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.building.buildable import Buildable
from pygeesel.inference.building.criteria import Criterion, Move, PValues
from pygeesel.inference.building.scope import (
    Term,
    addable,
    changed,
    droppable,
    outside,
    read_terms,
    terms_of,
)
from pygeesel.inference.fit import Fit, any_analysis
from pygeesel.inference.term_tests import wrapped
from pygeesel.report.numbers import format_number, round_decimals
from pygeesel.report.printout import AnovaTable
from pygeesel.report.text import for_console

_F = TypeVar("_F", bound=Fit[Any])
_NO_RISE = 1e-7  # R's.


@explained
def step(
    fit: _F,
    scope: Any = None,
    direction: str | None = None,
    k: float = 2,
    criterion: str | None = None,
    trace: bool | int = True,
    steps: int = 1000,
    *,
    threshold: Any = None,
    vcov: str | None = None,
    cluster: Any = None,
) -> _F:
    """Add and drop terms, one at a time, while that improves a criterion, as R's ``step`` does.

    A term is dropped only after the interactions that contain it, and added only after its own
    margins. Every model is fitted to the same rows: those of ``fit`` that are complete in the
    whole scope. The p-values and intervals of the result take no account of the search.

    Parameters
    ----------
    fit : Fit
    scope : str, list of str, Fit or dict, optional
        The largest model, as a formula in which ``.`` is the fit's; or both ends, as in
        ``{"lower": "~ trt", "upper": "~ .^2"}``. By default it is the fit's own terms.
    direction : {"both", "backward", "forward"}, optional
        As in R, the default is ``"both"`` with a scope, and ``"backward"`` without.
    k : float
        The penalty on each parameter in AIC, QIC, QICu or GAIC. ``log(nobs)`` turns AIC into BIC.
    criterion : str, optional
        ``"AIC"`` for a glm. For a GEE, ``"QIC"`` (the default), ``"QICu"``, ``"GAIC"`` or
        ``"GBIC"``; the first two divide by the largest model's scale throughout (Pan 2001), and
        serve an ordinal or nominal fit too. For any fit, ``"p"``, which goes by Wald tests.
    trace : bool
        Print the table of candidates at each step.
    steps : int
        The most steps to take.
    threshold : float or pair of float, optional
        For ``"p"``: a term enters below this and leaves above it. The default is 0.05, and a pair
        gives the two in that order.
    vcov, cluster : optional
        For ``"p"``: the type of covariance behind the tests.

    Returns
    -------
    Fit
        The last model. Its ``steps`` is the table that R keeps in ``$anova``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("log(y + 1) ~ lbase + lage + V4", data=pg.datasets.epilepsy())
    >>> pg.step(fit, "~ . + trt", trace=False).steps["Step"].tolist()
    ['', '+ trt', '- V4']
    """
    return _stepped(fit, scope, direction, k, criterion, trace, steps, (threshold, vcov, cluster))


def stepAIC(
    fit: _F,
    scope: Any = None,
    direction: str | None = None,
    k: float = 2,
    trace: bool | int = True,
    steps: int = 1000,
) -> _F:
    """Search as ``MASS::stepAIC`` does, which estimates a ``glm_nb``'s theta for each candidate.

    For other fits, the search is that of :func:`step` with its default criterion.

    Parameters
    ----------
    fit, scope, direction, k, trace, steps
        As in :func:`step`.

    Returns
    -------
    Fit
        The last model. As in MASS, the ``Df`` column of its ``steps`` has no signs.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm_nb("y ~ lbase * trt + V4", pg.datasets.epilepsy())
    >>> pg.stepAIC(fit, "~ . + lage", trace=False).steps["Step"].tolist()
    ['', '+ lage', '- V4']
    """
    return _stepped(fit, scope, direction, k, None, trace, steps, as_in_mass=True)


def _stepped(
    fit: _F,
    scope: Any,
    direction: str | None,
    k: float,
    criterion: str | None,
    trace: bool | int,
    steps: int,
    for_p_values: tuple[Any, Any, Any] = (None, None, None),
    as_in_mass: bool = False,
) -> _F:
    design = any_analysis(fit).model.design
    if not isinstance(fit, Buildable):
        raise DataError(f"step cannot search the terms of a {type(fit).__name__}.")
    if direction is None:
        direction = "backward" if scope is None else "both"
    choose("direction", direction, ("both", "backward", "forward"))
    kinds: dict[str, type[Criterion[Any]]] = {**fit._criteria, "p": PValues}  # noqa: SLF001
    name = next(iter(kinds)) if criterion is None else choose("criterion", criterion, kinds)
    k = positive("k", k, "It is the penalty for each parameter.", or_zero=True)
    options = _options(name, k, *for_p_values)
    trace, steps = flag("trace", trace), whole("steps", steps, 0)
    lower, upper = _read_ends(design, scope)
    upper = [] if direction == "backward" else upper
    base, models = fit._scoped(upper)  # noqa: SLF001
    measure = kinds[name](models, any_analysis(base), k, **options)
    measure = measure.as_in_mass() if as_in_mass else measure
    formula, table = _Search(measure, lower, upper, direction != "forward", trace).run(steps)
    if as_in_mass:
        table["Df"] = table["Df"].abs()
    if len(table) > 1:
        base = fit.update(formula, **models.subset_for(formula))
    return base._with_steps(table)  # noqa: SLF001


def _options(name: str, k: float, threshold: Any, vcov: Any, cluster: Any) -> dict[str, Any]:
    if k != 2 and name in ("p", "GBIC"):
        raise DataError(f"k has no part in criterion={name!r}. Leave it out.")
    if name != "p":
        if not (threshold is None and vcov is None and cluster is None):
            raise DataError(f"threshold, vcov and cluster go with criterion='p', not with {name}.")
        return {}
    if not isinstance(vcov, str | None):
        raise DataError("Each model has its own covariance, so vcov must name a type.")
    levels = numeric_array(0.05 if threshold is None else threshold, "threshold").ravel()
    if len(levels) not in (1, 2) or not 0 < levels[0] <= levels[-1] < 1:
        raise DataError(
            "threshold must lie between 0 and 1. In a pair such as (0.05, 0.1), the p-value to "
            "enter comes first, and is no larger than the one to leave."
        )
    return {"enter": levels[0], "leave": levels[-1], "vcov": vcov, "cluster": cluster}


def _read_ends(design: Design, scope: Any) -> tuple[list[Term], list[Term]]:
    """Return the terms that must stay, and those that may come."""
    own = read_terms(design, "~ .")
    if scope is None:
        return [], own
    ends = dict(scope) if isinstance(scope, Mapping) else {"upper": scope}
    for name in ends:
        choose("end of the scope", name, ("lower", "upper"))
    lower, upper = (
        [] if ends.get(name) is None else read_terms(design, ends[name])
        for name in ("lower", "upper")
    )
    if absent := [term.label for term in outside(lower, own)]:
        raise DataError(
            f"The lower scope has {listed(absent)}, which the model lacks. Start from a model "
            "that has every term that must stay."
        )
    return lower, upper


@dataclass(frozen=True, eq=False)
class _Search:
    criterion: Criterion[Any]
    lower: list[Term]
    upper: list[Term]
    drops: bool
    trace: bool

    def run(self, steps: int) -> tuple[str, pd.DataFrame]:
        """Return the last formula, and the table of steps."""
        criterion, current = self.criterion, self.criterion.start
        formula, name = current.model.design.spec.written_out, criterion.name
        labels, records, seen = [""], [criterion.record(current)], {_key(formula)}
        self._show("Start", formula, records[-1])
        while len(labels) <= steps and (move := self._best(current, formula)):
            if _key(move.formula) in seen:
                warn(f"step stopped before '{move.label}', which leads back to an earlier model.")
                break
            formula, current = move.formula, criterion.fit(move.formula)
            seen.add(_key(formula))
            labels.append(move.label)
            records.append(criterion.record(current))
            self._show("\nStep", formula, records[-1])
            if name in records[-1] and records[-1][name] >= records[-2][name] + _NO_RISE:
                if not move.df:  # The same model, so the rise is the solver's error.
                    continue
                warn(
                    f"The last step, '{move.label}', raised the {name} once the model was "
                    "refitted with its own dispersion. As in R, the search ends with that model; "
                    f"steps={len(labels) - 2} gives the one before."
                )
                break
        df = np.r_[np.nan, np.diff([record["Resid. Df"] for record in records])]
        table = {"Step": labels, "Df": df, **criterion.history(records)}
        return formula, pd.DataFrame(table, range(1, len(labels) + 1))

    def _best(self, current: Analysis, formula: str) -> Move | None:
        scope = self.criterion.scope
        terms = droppable(formula, self.lower) if self.drops else []
        drops = list(self._moves(current, formula, "-", terms))
        for move in reversed(drops):
            # A term that adds nothing goes first, as in R.
            if not move.df and current.model.restriction(scope.model_of(move.formula)) is not None:
                return move
        adds = list(self._moves(current, formula, "+", addable(formula, self.upper)))
        if not drops and not adds:
            return None
        moves = [*drops, *(move for move in adds if move.df)]
        table = self.criterion.table(current, moves)
        order = self.criterion.order(table, moves)
        if self.trace:
            table.insert(0, "Df", [np.nan, *(move.df for move in moves)])
            table.index = pd.Index(["<none>", *(move.label for move in moves)])
            print(repr(AnovaTable(table.iloc[order])))
        return moves[order[0] - 1] if order[0] else None

    def _moves(
        self, current: Analysis, formula: str, sign: str, terms: list[Term]
    ) -> Iterator[Move]:
        for term in terms:
            new = changed(formula, sign, term)
            gain = self.criterion.scope.model_of(new).rank - current.model.rank
            yield Move(f"{sign} {term.label}", new, gain if sign == "+" else -gain)

    def _show(self, stage: str, formula: str, record: Mapping[str, float]) -> None:
        if self.trace:
            name, value = self.criterion.name, ""
            if name in record:
                value = f"  {name}={format_number(float(round_decimals(record[name], 2)))}"
            print(for_console(f"{stage}:{value}\n{wrapped(formula)}\n"))


def _key(formula: str) -> frozenset[frozenset[str]]:
    return frozenset(term.members for term in terms_of(formula))
