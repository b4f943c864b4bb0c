"""``select_corstr`` for an ordinal or nominal response: choose among local odds ratios."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from pygeesel.arguments import positive, whole
from pygeesel.errors import DataError, FitError, choose
from pygeesel.inference.call import Call
from pygeesel.inference.categories.links import ORDINAL_LINKS
from pygeesel.marginal.multinomial import MultinomialFit, nomLORgee, ordLORgee
from pygeesel.marginal.multinomial.analysis import MultinomialAnalysis
from pygeesel.marginal.multinomial.api import prepare
from pygeesel.marginal.multinomial.association import KINDS, Structure
from pygeesel.marginal.multinomial.solver import Solution
from pygeesel.runtime import serial_blas
from pygeesel.selection.comparison import Comparison, assess
from pygeesel.selection.definitions import NAMES
from pygeesel.selection.result import Selection

OWN_ARGUMENTS = ("link", "LORem", "LORterm", "add", "homogeneous")
_SHARED = "formula id data family candidates criterion waves constant tol maxiter subset offset"
_SHARED += " contrasts env"


class OddsRatioSelection(Selection):
    """A selection whose candidates are structures of local odds ratios."""

    @property
    def estimator(self) -> str:
        return "loglinear"

    def _resampled(self, clusters: np.ndarray, names: Sequence[str]) -> Comparison | None:
        try:
            prepared = self._analysis.resampled(clusters)
        except FitError:
            return None
        controls = self._analysis.solution.tolerance, self._analysis.solution.maxiter

        def solver(structure: Structure) -> Solution:
            return prepared.analyse(prepared.associate(structure), *controls).solution

        return assess(solver, self._structures, names, constant=False)

    @property
    def _analysis(self) -> MultinomialAnalysis:
        return cast(MultinomialAnalysis, self._chosen)

    def _undefined(self) -> dict[str, dict[str, str]]:
        """The same criteria are undefined for all."""
        return {"any candidate": super()._undefined()[self.best]}

    def _heading(self) -> tuple[str, list[str]]:
        return "Local odds ratios", []


def compare_odds_ratios(
    given: Mapping[str, Any], changed: Iterable[str]
) -> tuple[dict[str, Structure], dict[str, MultinomialFit], Comparison]:
    """Fit each candidate. ``changed`` names the arguments that are not at their defaults."""
    is_ordinal, changed = given["family"] == "ordinal", set(changed)
    if strangers := sorted(changed - {*_SHARED.split(), *OWN_ARGUMENTS}):
        raise DataError(f"family={given['family']!r} has no use for {strangers[0]}. Leave it out.")
    if not is_ordinal and "link" in changed:
        raise DataError("A nominal response has only the baseline-category logit. Leave out link.")
    link = choose("link", given["link"], ORDINAL_LINKS) if is_ordinal else "bcl"
    terms = _terms(given, is_ordinal, "candidates" in changed)
    options = given["add"], given["homogeneous"]
    structures = {
        label: Structure.read(is_ordinal, label, given["LORem"], term, *options)
        for label, term in terms.items()
    }
    controls = positive("tol", given["tol"]), whole("maxiter", given["maxiter"])
    given = {**given, "repeated": given["waves"], "tolerance": given["tol"]}
    prepared, fits, said = prepare(link, given), {}, set[str]()
    prepared.visits.check()

    def solver(label: str) -> Solution:
        analysis = prepared.analyse(prepared.associate(structures[label]), *controls)
        own = {**given, "LORstr": label, "LORterm": terms[label]}
        call = Call.record(ordLORgee if is_ordinal else nomLORgee, own)
        fits[label] = MultinomialFit(analysis, call, said)
        return analysis.solution

    with serial_blas():
        return structures, fits, assess(solver, list(structures), NAMES, given["constant"])


def _terms(given: Mapping[str, Any], is_ordinal: bool, is_listed: bool) -> dict[str, Any]:
    """Return each candidate with its ``LORterm``. The default is all that suit the response."""
    labels, term = given["candidates"], given["LORterm"]
    if not is_listed:
        labels = [name for name, kind in KINDS.items() if is_ordinal or not kind.needs_order]
        labels = [name for name in labels if name != "fixed" or term is not None]
    labels = (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )
    if not labels or len(set(map(str, labels))) < len(labels):
        raise DataError("List each candidate once, as in ['independence', 'time.exch'].")
    if term is not None and "fixed" not in labels:
        raise DataError("No candidate uses LORterm. Add 'fixed' to them, or leave it out.")
    return {str(label): term if label == "fixed" else None for label in labels}
