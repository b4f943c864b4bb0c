"""Predictions and their standard errors, as R's ``predict.glm`` makes them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.algebra.columns import times
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, warn
from pygeesel.families import Family
from pygeesel.formula.design import DesignSpec
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.centred import about, centred
from pygeesel.inference.estimability import Estimability
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.model import Model


class Prediction(NamedTuple):
    """What ``predict(se_fit=True)`` returns: R's ``fit``, ``se.fit`` and ``residual.scale``."""

    fit: Any
    se_fit: Any
    residual_scale: float


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that predictions of one ``type`` need of a fit. It holds no rows, and so can travel."""

    type: str
    spec: DesignSpec
    assign: Indices
    family: Family
    beta: Floats
    centre: Floats
    estimates: Estimates | None
    residual_scale: float

    @classmethod
    def of(cls, analysis: Analysis, type: str, estimates: Estimates | None) -> "Predictor":
        model, design, beta = analysis.model, analysis.model.design, analysis.beta
        is_centred = type == "terms" and design.spec.has_intercept
        centre = model.column_means() if is_centred else np.zeros(len(beta))
        scale = np.nan if estimates is None else float(np.sqrt(analysis.dispersion))
        return cls(type, design.spec, design.assign, model.family, beta, centre, estimates, scale)

    def values(self, x: Floats, offset: Floats | None) -> tuple[Floats, Floats]:
        """Return the predictions and, given ``estimates``, errors by the delta method."""
        if self.type == "terms":
            return self._by_term(x)
        values, estimates = times(x, np.nan_to_num(self.beta)), self.estimates
        values = values if offset is None else values + offset
        errors = np.empty(0) if estimates is None else estimates.errors(x, "predictions")
        if self.type == "response":
            values, slope = _means(self.family, values)
            errors = errors if estimates is None else errors * slope
        return values, errors

    def _by_term(self, x: Floats) -> tuple[Floats, Floats]:
        shares, errors = np.zeros((2, len(x), len(self.spec.term_labels)))
        for term, label in enumerate(self.spec.term_labels):
            own = ~np.isnan(self.beta) & (self.assign == term + 1)
            block, rest = centred(x[:, own], self.centre[own])
            shares[:, term] = block @ self.beta[own] - rest @ self.beta[own]
            if self.estimates is not None:
                estimates = about(self.estimates, rest, own)
                errors[:, term] = estimates.errors(block, f"predictions of {label}", own)
        return shares, errors

    def labelled(self, values: Floats, errors: Floats, rows: Indices, index: pd.Index) -> Any:
        """Put those of the complete ``rows`` among all that ``index`` labels."""

        def padded(known: Floats) -> Any:
            full = np.full((len(index), *known.shape[1:]), np.nan)
            full[rows] = known
            if self.type != "terms":
                return pd.Series(full, index=index)
            return pd.DataFrame(full, index=index, columns=list(self.spec.term_labels))

        result, kept = padded(values), ~np.isnan(self.beta)
        if self.type == "terms":
            result.attrs["constant"] = float(self.centre[kept] @ self.beta[kept])
        if self.estimates is None:
            return result
        return Prediction(result, padded(errors), self.residual_scale)


def predict(
    analysis: Analysis, newdata: Any, offset: Any, type: str, estimates: Estimates | None
) -> Any:
    """Return labelled predictions and, given ``estimates``, errors by the delta method."""
    x, shift, rows, index = rows_to_predict(analysis.model, newdata, offset)
    predictor = Predictor.of(analysis, type, estimates)
    return predictor.labelled(*predictor.values(x, shift), rows, index)


def rows_to_predict(
    model: Model, newdata: Any, offset: Any
) -> tuple[Floats, Floats | None, Indices, pd.Index]:
    """Return the design and offset of the complete rows, their places, and all rows' labels."""
    design = model.design
    if newdata is None:
        if offset is not None:
            raise DataError("offset goes with newdata. The fitted rows keep their own.")
        index = design.index.view()  # Renaming the result's index must not rename the fit's.
        return design.x, design.offset, np.arange(len(design.x)), index
    new = design.spec.apply(newdata, offset=offset)
    warn_if_not_estimable(new.x, Estimability.of(model), new.index[new.rows])
    return new.x, new.offset, new.rows, new.index


def _means(family: Family, eta: Floats) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mu, slope = family.link.linkinv(eta), np.abs(family.link.mu_eta(eta))
    if not (family.link.valid_eta(eta) and family.variance.valid_mu(mu)):
        warn(
            f"Some predictions lie outside the range of the {family.name} family with the "
            f"{family.link.name} link. Check those rows of newdata, or use another link."
        )
    return mu, slope


def warn_if_not_estimable(x: Floats, relations: Estimability, labels: pd.Index) -> None:
    """Warn of rows whose prediction depends on which of the collinear columns was dropped."""
    doubtful = relations.is_doubtful(x)
    if doubtful.any():
        warn(
            f"{doubtful.sum()} prediction(s), first in the row labelled "
            f"{labels[int(doubtful.argmax())]}, cannot be estimated from the data: they depend on "
            "a coefficient that is aliased and counts as 0. Drop the collinear term and refit."
        )
