"""A study's settings in plain words, for the titles of its panels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pygeesel.report.figures import wrapped

_LETTERS = 42
_NAMES = {"ar1": "AR(1)", "gaussian": "Gaussian", "poisson": "Poisson", "gee": "GEE"}
# A pair words a flag: when it is off, and when it is on.
_PHRASES: dict[str, str | tuple[str, str]] = {
    "family": "{}",
    "truth": "true structure {}",
    "n": "{} clusters",
    "m": "{} visits",
    "alpha": "correlation {}",
    "latent": ("correlation of the responses", "latent correlation"),
    "scale_fix": ("scale estimated", "scale fixed at 1"),
    "estimator": "{} estimator",
    "dropout": "chance of dropout {}",
    "gaps": "chance of a gap {}",
    "link": "{} link",
    "x_min": "covariate from {}",
    "x_max": "covariate up to {}",
    "fixed_x": ("covariate redrawn", "covariate fixed"),
    "theta": "\N{GREEK SMALL LETTER THETA} = {}",
    "rho": "correlation {}",
    "trials": "{} trials",
    "null": "null value {}",
    "noise": "noise covariates: {}",
    "layout": "{} layout",
    "side": "{0} \N{MULTIPLICATION SIGN} {0} sites",
    "rows_per_site": "rows per site: {}",
    "model": "{} model",
    "method": "{} method",
}


def title(setting: Mapping[Any, Any] | pd.Series, names: Sequence[str], **phrases: str) -> str:
    """Word these values of a setting. ``phrases`` replace the usual ones."""
    parts = []
    for name in names:
        value, phrase = setting[name], (_PHRASES | phrases).get(name, f"{name} {{}}")
        if isinstance(phrase, tuple):
            parts.append(phrase[bool(value)])
        elif pd.isna(value):
            parts.append(f"default {name}")
        else:
            spelled = f"{value:.12g}" if isinstance(value, float) else _NAMES.get(value, value)
            parts.append(phrase.format(spelled))
    text = ", ".join(parts)
    return wrapped(text[:1].upper() + text[1:], _LETTERS)
