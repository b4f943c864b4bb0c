"""What ``--json`` prints. Keys may be added; a change to any raises ``FORMAT_VERSION``."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click
import numpy as np
import pandas as pd

from pygeesel import __version__
from pygeesel.cli.command import warnings_so_far

if TYPE_CHECKING:
    from pygeesel import Selection
    from pygeesel.inference.fit import Fit
    from pygeesel.studies import Study

FORMAT_VERSION = 1
Document = dict[str, Any]

_BY_TERM = {
    "estimate": "coefficients",
    "std.error": "standard_errors",
    "statistic": "statistics",
    "p.value": "p_values",
    "conf.low": "conf_low",
    "conf.high": "conf_high",
}


def as_json(document: Document) -> str:
    """Strict JSON, under the keys that every command has."""
    whole = {
        "format_version": FORMAT_VERSION,
        "pygeesel_version": __version__,
        "command": click.get_current_context().command.name,
        **document,
        "warnings": warnings_so_far(),
    }
    return json.dumps(_plain(whole), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value


def by_term(tidy: pd.DataFrame) -> Document:
    """The columns of a tidy table, each as a map from the terms."""
    table = tidy.set_index("term")
    return {key: table[column] for column, key in _BY_TERM.items() if column in table}


def fit_document(fit: Fit, tidy: pd.DataFrame) -> Document:
    """The keys that every fit has."""
    return {
        "formula": fit.formula,
        "family": fit.family.name,
        "link": fit.family.link.name,
        "event": fit.event,
        "nobs": fit.nobs,
        "n_missing": fit.n_missing,
        "converged": fit.converged,
        **by_term(tidy),
    }


def selection_document(selection: Selection, stability: pd.Series[float] | None) -> Document:
    """The keys of the choice that ``pygeesel select`` and ``demo`` make."""
    return {
        "best": selection.best,
        "criterion": selection.criterion,
        "candidates": list(selection.table.columns),
        "criteria": selection.table.to_dict("index"),
        "choices": selection.choices,
        "ties": selection.ties,
        "failures": selection.failures,
        "stability": stability,
    }


def study_document(name: str, study: Study) -> Document:
    """The keys of ``pygeesel study``."""
    return {
        "name": name,
        "design": study.design,
        "reps": study.reps,
        "seed": str(study.seed),  # it may be too large for a reader that has only floats
        "table": study.table.to_dict("records"),
        "failures": study.failures.to_dict("records"),
    }
