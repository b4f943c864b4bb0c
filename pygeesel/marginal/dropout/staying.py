"""The dropout model as a fit of its own."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd

from pygeesel.errors import DataError
from pygeesel.formula import build_design
from pygeesel.formula.model_frame import model_frame
from pygeesel.inference.fit import any_analysis
from pygeesel.marginal.dropout.lag import seal
from pygeesel.regression.result import GlmFit


class StayingFit(GlmFit):
    """A glm whose lags and visits at risk are positions in its data, so it keeps to those data."""

    @property
    def model_frame(self) -> pd.DataFrame:
        """The formula's variables at the visits at risk."""
        design, env = self._model.design, self._call.arguments["env"]
        spec = build_design(self.formula, design.data, subset=design.rows, env=env).spec
        return model_frame(replace(design, spec=spec))

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Refit with other terms, on the same visits."""
        if "data" in changes:
            raise DataError(
                "The dropout model knows only the visits of the fitted data. Update the weighted "
                "fit with the new data, and take its dropout_model."
            )
        plain, fit = super().update(formula, **changes), object.__new__(type(self))
        seal(any_analysis(plain).model.design)
        vars(fit).update(vars(plain))
        return fit
