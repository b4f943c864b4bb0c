"""Each quantity that a script can return: the fit's own value, and what a gap is relative to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.inference.fit import any_analysis
from pygeesel.testing.answers import spread_rows


def _own_size(values: Floats, fit: Any) -> Floats:
    return np.abs(values)


def _unit_size(values: Floats, fit: Any) -> Floats:
    return np.ones_like(values)


def _exact(values: Floats, fit: Any) -> Floats:
    return np.zeros_like(values)


class Quantity(NamedTuple):
    """``size`` takes R's values and the fit. Unless ``listed``, the table has the worst element."""

    ours: Callable[[Any], Any]
    size: Callable[[Floats, Any], Floats] = _own_size
    listed: bool = False


def _coefficient_size(values: Floats, fit: Any) -> Floats:
    # Under separation the errors are vast, and would let anything pass.
    most = np.nanmax(np.abs(values), initial=1)
    errors = np.nan_to_num(np.sqrt(np.abs(np.diag(fit.vcov()))))
    return np.abs(values) + np.minimum(errors, most)


def _gamma_size(values: Floats, fit: Any) -> Floats:
    return np.abs(values) + np.nan_to_num(_errors(fit.vgamma).to_numpy())


def _scale_error_size(values: Floats, fit: Any) -> Floats:
    """A saturated binary model's scale is 1, with an error that is only rounding."""
    return np.abs(values) + 1e-3 * np.nan_to_num(fit.scale, nan=1)


def _covariance_size(values: Floats, fit: Any) -> Floats:
    errors = np.sqrt(np.abs(values[:: round(len(values) ** 0.5) + 1]))
    return np.outer(errors, errors).ravel()


def _deviance_size(values: Floats, fit: Any) -> Floats:
    """A saturated model's deviance is rounding error."""
    model = any_analysis(fit).model
    mu = any_analysis(fit).mu
    return np.abs(values) + 1e-6 * np.sum(model.weights * mu**2 / model.family.variance(mu))


def _mean_size(values: Floats, fit: Any) -> Floats:
    return np.abs(values) + np.abs(any_analysis(fit).model.outcome.y).mean()


def _cells(matrix: pd.DataFrame) -> pd.Series:
    labels = [f"{row}, {column}" for column in matrix.columns for row in matrix.index]
    return pd.Series(matrix.to_numpy().ravel("F"), labels, dtype=float)


def _kept_cells(fit: Any, covariance: pd.DataFrame) -> pd.Series:
    kept = fit.coefficients.notna().to_numpy()
    return _cells(covariance.loc[kept, kept])


def _covariance(fit: Any, type: str | None = None) -> pd.Series:
    return _kept_cells(fit, fit.vcov(type))


def _correlation(fit: Any) -> pd.Series:
    return _cells(fit.working_correlation.rename(index=lambda i: i + 1, columns=lambda j: j + 1))


def _some_rows(values: pd.Series) -> pd.Series:
    return values.iloc[spread_rows(len(values))].rename(lambda label: f"row {label}")


def _residuals(fit: Any) -> pd.Series:
    return _some_rows(fit.residuals("response"))


def _p_values(fit: Any) -> pd.Series:
    table = fit.tidy().set_index("term")
    return table["p.value"][table["estimate"].notna().to_numpy()]


def _errors(covariance: pd.DataFrame) -> pd.Series:
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)


def _jackknife(name: str) -> Quantity:
    return Quantity(lambda fit: _kept_cells(fit, getattr(fit, f"vbeta_{name}")), _covariance_size)


def _alpha_errors(fit: Any) -> pd.Series:
    errors = _errors(fit.valpha) if hasattr(fit, "valpha") else fit.summary().corr["Std.err"]
    return errors[fit.alpha.notna().to_numpy()]


QUANTITIES = {
    "coefficients": Quantity(lambda fit: fit.coefficients, _coefficient_size, listed=True),
    "covariance": Quantity(_covariance, _covariance_size),
    "naive covariance": Quantity(lambda fit: _covariance(fit, "naive"), _covariance_size),
    "p-values": Quantity(_p_values, _unit_size),
    "deviance": Quantity(lambda fit: fit.deviance, _deviance_size),
    "null deviance": Quantity(lambda fit: fit.null_deviance, _deviance_size),
    "dispersion": Quantity(lambda fit: fit.dispersion),
    "residual df": Quantity(lambda fit: fit.df_residual, _exact),
    "AIC": Quantity(lambda fit: fit.aic, lambda values, fit: np.abs(values) + 1),
    "sigma": Quantity(lambda fit: fit.sigma),
    "R squared": Quantity(lambda fit: fit.r_squared, _unit_size),
    "theta": Quantity(lambda fit: fit.theta),
    "theta std. error": Quantity(lambda fit: fit.se_theta),
    "scale": Quantity(lambda fit: fit.scale),
    "scale std. error": Quantity(
        lambda fit: fit.summary().dispersion["Std.err"].iloc[0], _scale_error_size
    ),
    "alpha": Quantity(lambda fit: fit.alpha.dropna(), _unit_size, listed=True),
    "alpha std. errors": Quantity(_alpha_errors, listed=True),
    "gamma": Quantity(lambda fit: fit.gamma, _gamma_size, listed=True),
    "gamma std. errors": Quantity(lambda fit: _errors(fit.vgamma), _scale_error_size, listed=True),
    **{f"vbeta.{name}": _jackknife(name) for name in ("ajs", "j1s", "fij")},
    "working correlation": Quantity(_correlation, _unit_size),
    "rows": Quantity(lambda fit: len(fit.fitted_values), _exact),
    "clusters": Quantity(lambda fit: fit.n_clusters, _exact),
    "converged": Quantity(lambda fit: fit.converged, _exact),
    "fitted values": Quantity(lambda fit: _some_rows(fit.fitted_values), _mean_size),
    "residuals": Quantity(_residuals, _mean_size),
}
