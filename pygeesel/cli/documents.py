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
    from pygeesel import GeeFit, GlmFit, Selection, SpatialFit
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


def _fit(fit: Fit, tidy: pd.DataFrame) -> Document:
    by_term = tidy.set_index("term")
    return {
        "formula": fit.formula,
        "family": fit.family.name,
        "link": fit.family.link.name,
        "event": fit.event,
        "nobs": fit.nobs,
        "n_missing": fit.n_missing,
        "converged": fit.converged,
        **{key: by_term[column] for column, key in _BY_TERM.items() if column in by_term},
    }


def glm_document(fit: GlmFit, tidy: pd.DataFrame) -> Document:
    """The keys of ``pygeesel glm``."""
    names = "deviance null_deviance df_residual df_null dispersion loglik aic bic"
    measures = {name: getattr(fit, name) for name in names.split()}
    return _fit(fit, tidy) | measures | {"iterations": fit.iter}


def gee_document(fit: GeeFit, tidy: pd.DataFrame) -> Document:
    """The keys of ``pygeesel gee`` and ``geeglm``."""
    names = "corstr estimator alpha scale n_clusters iterations"
    return _fit(fit, tidy) | {name: getattr(fit, name) for name in names.split()}


def spatial_document(fit: SpatialFit, tidy: pd.DataFrame) -> Document:
    """The keys of ``pygeesel spatial``."""
    names = "model nugget method dmax alpha practical_range loglik n_sites n_pairs vcov_type"
    return _fit(fit, tidy) | {name: getattr(fit, name) for name in names.split()}


def selection_document(
    selection: Selection, stability: pd.Series[float] | None, tidy: pd.DataFrame
) -> Document:
    """The keys of ``pygeesel select`` and ``demo``: the choice, then the chosen fit."""
    return {
        "best": selection.best,
        "criterion": selection.criterion,
        "candidates": list(selection.table.columns),
        "criteria": selection.table.to_dict("index"),
        "choices": selection.choices,
        "ties": selection.ties,
        "failures": selection.failures,
        "stability": stability,
        **gee_document(selection.fit, tidy),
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
