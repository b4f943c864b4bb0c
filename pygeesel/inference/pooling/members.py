"""One fit, or those of several imputations, for the code that serves both alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pygeesel.errors import DataError
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.combinations import Combinations, Quantities
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.fit import any_analysis, call_of
from pygeesel.inference.pooling.rubin import PooledCombinations


@dataclass(frozen=True, eq=False)
class Members:
    """``fitter`` names the function that made them. The rest are the arguments of ``pool``."""

    analyses: Sequence[Analysis]
    fitter: str
    dfcom: float | None = None
    vcov: CovarianceChoice = None
    cluster: Any = None

    @classmethod
    def of(cls, fit: Any) -> "Members":
        """Return those of a fit or of a pooled result, on the rows to average over."""
        if not isinstance(members := getattr(fit, "_members", None), Members):
            members = cls([any_analysis(fit)], call_of(fit).function.__name__)
        return replace(members, analyses=[each.population for each in members.analyses])

    def covariance(self, vcov: Any, cluster: Any) -> tuple[Any, Any]:
        """Fill in those of the two arguments that were given to ``pool`` instead."""
        vcov = self.vcov if vcov is None else vcov
        if len(self.analyses) > 1 and not isinstance(vcov, str | bool | None):
            raise DataError("Each imputation has its own covariance, so vcov must name a type.")
        return vcov, self.cluster if cluster is None else cluster

    def estimates(self, vcov: CovarianceChoice = None, cluster: Any = None) -> list[Estimates]:
        return [analysis.estimates(*self.covariance(vcov, cluster)) for analysis in self.analyses]

    def complete_df(self) -> float:
        """As in mice, the residual degrees of freedom serve where a fit's own tests are normal."""
        return self.dfcom or float(
            np.mean([max(each.model.df_residual, 1) for each in self.analyses])
        )

    def pooled(self, parts: Sequence[Combinations]) -> PooledCombinations:
        return PooledCombinations(parts, self.complete_df(), self.dfcom is not None)

    def merged(self, parts: Sequence[Combinations], df: float | None) -> Quantities:
        """Return the one fit's quantities, or all of them pooled."""
        return parts[0] if len(parts) == 1 else replace(self.pooled(parts), df=df)
