"""Which terms a model can lose, and whether two fits can be compared."""

from collections.abc import Iterable, Sequence

import numpy as np

from pygeesel.errors import DataError, choose
from pygeesel.formula import Design
from pygeesel.formula.terms import expand
from pygeesel.inference.fit import Fit


def droppable_terms(design: Design, scope: str | Sequence[str] | None = None) -> list[int]:
    """Return the numbers, as in ``assign``, of the terms that R's ``drop1`` tries.

    Those are the terms inside no other, or those that ``scope`` lists; ``"~ ."`` is all of them.
    """
    labels, variables = list(design.spec.term_labels), design.spec.term_variables
    if scope is None:
        return [i + 1 for i, own in enumerate(variables) if not any(own < v for v in variables)]
    if isinstance(scope, str) and "~" in scope and scope not in labels:
        scope = expand(design.spec.updated(scope)).labels
    names = scope if isinstance(scope, Iterable) and not isinstance(scope, str) else [scope]
    return [labels.index(choose("term", design.spec.label_of(n), labels)) + 1 for n in names]


def require_same_data(fits: Sequence[Fit]) -> None:
    """Refuse fits that differ in their rows, response or weights."""
    for fit in fits:
        if not isinstance(fit, Fit):
            raise DataError(
                f"Expected a fitted model, not a {type(fit).__name__}. "
                "To choose a test, name it: test=..."
            )
    first = fits[0]
    for number, fit in enumerate(fits[1:], start=2):
        ours, theirs = first._design, fit._design
        same_rows = np.array_equal(ours.rows, theirs.rows) or ours.index.equals(theirs.index)
        same_response = np.array_equal(first._outcome.y, fit._outcome.y)
        # A frame that was cut down to the rows of another fit has new positions and labels.
        if not (same_rows or (same_response and _same_shared_columns(ours, theirs))):
            raise DataError(
                f"Models 1 and {number} were fitted to different rows ({len(ours.rows)} and "
                f"{len(theirs.rows)} of them), often because of missing values. Drop the rows "
                "that are incomplete for any of the models, and refit."
            )
        if not (same_response and np.array_equal(first._weights, fit._weights)):
            raise DataError(
                f"Models 1 and {number} have different responses or weights. "
                "Compare models of the same response."
            )


def _same_shared_columns(ours: Design, theirs: Design) -> bool:
    places = {name: place for place, name in enumerate(theirs.names)}
    return all(
        np.allclose(ours.x[:, place], theirs.x[:, places[name]])
        for place, name in enumerate(ours.names)
        if name in places
    )
