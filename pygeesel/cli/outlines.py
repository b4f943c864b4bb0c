"""What the JSON and a report say of each kind of fit, beyond what all fits have."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.cli.documents import Document, by_term
from pygeesel.inference.fit import call_of
from pygeesel.regression.firth.method import is_firth

SLOPES = "A positive slope favours"


class Outline(NamedTuple):
    """``keys`` go to the JSON and the rest to a report. ``tables`` have the columns of ``tidy``.

    The functions run only for their own output. Their number is the level of intervals.
    """

    title: str
    plots: tuple[str, ...]
    keys: Callable[[Any, float], Document]
    facts: Callable[[Any], dict[str, object]]
    tables: Callable[[Any, float], dict[str, pd.DataFrame]] = lambda fit, level: {}


def _attributes(fit: Any, names: str) -> Document:
    return {name: getattr(fit, name) for name in names.split()}


def method_of(fit: Any) -> str | None:
    """Return "firth", or None for the usual fit."""
    return "firth" if is_firth(call_of(fit).arguments.get("method")) else None


def _glm_keys(fit: Any, level: float) -> Document:
    names = "deviance null_deviance df_residual df_null dispersion loglik aic bic"
    return _attributes(fit, names) | {"iterations": fit.iter, "method": method_of(fit)}


def _glm_facts(fit: Any) -> dict[str, object]:
    return {
        "Method": method_of(fit) and "Firth's bias reduction",
        "Dispersion": fit.dispersion,
        "Deviance": f"{fit.deviance:.2f} on {fit.df_residual} df",
        "AIC": f"{fit.aic:.2f}" if np.isfinite(fit.aic) else None,
    }


def _gee_keys(fit: Any, level: float) -> Document:
    names = "corstr estimator alpha scale n_clusters iterations"
    return _attributes(fit, names) | {"method": method_of(fit)}


def _correlations(fit: Any) -> dict[str, object]:
    alpha = fit.alpha
    if fit.corstr == "nested":
        return {f"Correlation ({name})": value for name, value in alpha.items()}
    return {"Correlation": alpha.iloc[0] if len(alpha) == 1 else None}


def _gee_facts(fit: Any) -> dict[str, object]:
    return {
        "Method": method_of(fit) and "Firth's bias reduction",
        "Working correlation": fit.corstr,
        "Estimator": fit.estimator,
        "Scale": fit.scale,
        **_correlations(fit),
    }


def _category_keys(fit: Any, level: float) -> Document:
    ratios = fit.local_odds_ratios
    odds = {"labels": ratios.index.tolist(), "values": ratios.to_numpy()}
    return _attributes(fit, "categories corstr n_clusters iterations") | {"local_odds_ratios": odds}


def favoured(fit: Any) -> str:
    """Where a positive slope moves a response in categories."""
    against = f"its category over the last, {fit.categories[-1]}"
    return "the low categories" if fit.family.is_ordinal else against


def _category_facts(fit: Any) -> dict[str, object]:
    return {
        "Categories": ", ".join(fit.categories),
        SLOPES: favoured(fit),
        "Local odds ratios": fit.corstr,
    }


def _dropout_tables(fit: Any, level: float) -> dict[str, pd.DataFrame]:
    if (model := fit.dropout_model) is None:
        return {}
    return {"Log odds of staying": model.tidy(True, level, vcov="model")}


def _dropout_keys(fit: Any, level: float) -> Document:
    model = next(map(by_term, _dropout_tables(fit, level).values()), None)
    return _attributes(fit, "corstr alpha scale n_clusters iterations") | {
        "weight_level": fit.level,
        "n_dropouts": fit.glance()["n.dropouts"].item(),
        "dropout_model": model,
        "dropout_weights": fit.summary().weights,
    }


def _dropout_facts(fit: Any) -> dict[str, object]:
    row = fit.glance()
    return {
        "Weights for dropout": f"by {fit.level}",
        "Clusters that left": row["n.dropouts"].item(),
        "Largest weight": row["max.weight"].item(),
        "Working correlation": fit.corstr,
        "Scale": fit.scale,
        **_correlations(fit),
    }


def _alr_keys(fit: Any, level: float) -> Document:
    tests = by_term(fit.odds_ratios(level, exponentiate=False))
    return _attributes(fit, "logor alpha n_clusters iterations") | {"log_odds_ratios": tests}


def _spatial_keys(fit: Any, level: float) -> Document:
    names = "model nugget method dmax alpha practical_range loglik n_sites n_pairs vcov_type"
    return _attributes(fit, names)


def _spatial_facts(fit: Any) -> dict[str, object]:
    rows = {"Lorelogram": fit.model, "Method": fit.method, "Sites": fit.n_sites}
    return rows | {"Largest distance in a pair": fit.dmax, "Practical range": fit.practical_range}


# By name, so that a command imports only its own model.
_OUTLINES = {
    "GlmFit": Outline("Generalized linear model", ("diagnostics",), _glm_keys, _glm_facts),
    "GeeFit": Outline("GEE", ("diagnostics", "correlation"), _gee_keys, _gee_facts),
    "MultinomialFit": Outline(
        "GEE for categories",
        ("diagnostics", "probabilities", "association"),
        _category_keys,
        _category_facts,
    ),
    "DropoutFit": Outline(
        "GEE with weights for dropout",
        ("diagnostics", "correlation", "weights"),
        _dropout_keys,
        _dropout_facts,
        _dropout_tables,
    ),
    "AlrFit": Outline(
        "Alternating logistic regressions",
        ("diagnostics", "correlation"),
        _alr_keys,
        lambda fit: {"Log odds ratios": fit.logor},
        lambda fit, level: {"Log odds ratios": fit.odds_ratios(level, exponentiate=False)},
    ),
    "SpatialFit": Outline(
        "Spatial logistic model", ("lorelogram", "residuals"), _spatial_keys, _spatial_facts
    ),
}


def outline_of(fit: Any) -> Outline:
    """The outline of the fit's class, or of its nearest base that has one."""
    return next(_OUTLINES[k.__name__] for k in type(fit).__mro__ if k.__name__ in _OUTLINES)
