"""The plug-in protocol of the maketables package.

maketables escapes names for HTML but copies them into LaTeX as they are, and one name serves all
its formats. So a fit that is handed to it directly respells the characters that LaTeX would obey.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.inference.analysis import Analysis
from pygeesel.inference.covariance import CovarianceChoice

# These could start a command, or swallow or shift a row's numbers without an error.
_ACTIVE = str.maketrans(
    {"\\": "/", "{": "(", "}": ")", "$": ".", "&": " and ", "%": " pct ", "#": "no."}
)
# These are common in names, so they stay in the keys that users select and relabel rows by.
_MATH_ONLY = str.maketrans({"_": " ", "^": "\N{MODIFIER LETTER CIRCUMFLEX ACCENT}"})

STATISTIC_LABELS = {
    "N": "Observations",
    "n.clusters": "Clusters",
    "family": "Family (link)",
    "corstr": "Working correlation",
    "se_type": "Standard errors",
    "AIC": "AIC",
    "converged": "Converged",
}


@dataclass(frozen=True, eq=False)
class TableColumn:
    """One model's column, with its names as they are."""

    response: str
    coefficients: pd.DataFrame
    statistics: Mapping[str, Any]


def table_column(
    fit: Any,
    analysis: Analysis,
    vcov: CovarianceChoice = None,
    cluster: Any = None,
    exponentiate: bool = False,
) -> TableColumn:
    """Return a fit's column of a model table."""
    estimates = analysis.estimates(vcov, cluster)
    values = np.column_stack([estimates.tests(), estimates.intervals(0.95)])
    if exponentiate:
        with np.errstate(over="ignore"):
            values[:, [0, 4, 5]] = np.exp(values[:, [0, 4, 5]])
        values[:, 1] *= values[:, 0]
    frame = pd.DataFrame(values, list(estimates.names), ["b", "se", "t", "p", "ci95l", "ci95u"])
    statistics = {
        **{str(key): column.iloc[0] for key, column in fit.glance().items()},
        "N": fit.nobs,
        "family": f"{fit.family.name} ({fit.family.link.name})",
        "corstr": getattr(fit, "corstr", None),
        "se_type": estimates.covariance.name,
        "converged": None if fit.converged else "NO",
    }
    return TableColumn(analysis.model.design.response.name, frame[estimates.kept], statistics)


class TableProtocol(ABC):
    """Serves ``_table_column`` under the names that maketables looks for."""

    @cached_property
    @abstractmethod
    def _table_column(self) -> TableColumn: ...

    def _table_text(self, text: str) -> str:
        text = text.replace("%in%", "in").replace("%%", " mod ").replace("%/%", " div ")
        return " ".join(text.translate(_ACTIVE).replace("^^", "^ ^ ").split())

    def _table_label(self, text: str) -> str:
        return self._table_text(text).translate(_MATH_ONLY)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame, names = self._table_column.coefficients, dict[str, None]()
        for name in map(self._table_text, frame.index):
            while name in names:
                name += "'"
            names[name] = None
        return frame.set_axis(pd.Index(list(names), name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_text(self._table_column.response)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        names = [self.__maketables_depvar__, *self.__maketables_coef_table__.index]
        parts = {*names, *(part for name in names for part in name.split(":"))}
        return {part: label for part in parts if (label := self._table_label(part)) != part}

    def __maketables_stat__(self, key: str) -> Any:
        value = self._table_column.statistics.get(key)
        return self._table_label(value) if isinstance(value, str) else value

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(STATISTIC_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in STATISTIC_LABELS if pd.notna(self.__maketables_stat__(key))]
