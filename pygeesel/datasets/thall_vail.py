"""The epilepsy trial of Thall & Vail (1990)."""

from importlib.resources import files

import pandas as pd


def epilepsy() -> pd.DataFrame:
    """Return the seizure counts of 59 patients in four two-week periods.

    The table is from Thall & Vail (1990), Biometrics 46, 657-671, as it appears under the name
    ``epil`` in Venables & Ripley's R package MASS (GPL-2 or GPL-3).

    Returns
    -------
    DataFrame
        A new frame with 236 rows. ``y`` is the count, ``trt`` placebo or progabide, ``base`` the
        count in the eight weeks before the trial, and ``age`` is in years. ``subject`` and
        ``period`` identify the row, and ``V4`` marks the fourth period. ``lbase`` and ``lage``
        are the centred logarithms of ``base`` and ``age``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.datasets.epilepsy().shape
    (236, 9)
    """
    with files("pygeesel.datasets").joinpath("epilepsy.csv").open("rb") as file:
        # Before pandas 3.1, its own parser can be off in the last digit.
        exact = {"lbase": float, "lage": float}
        return pd.read_csv(file, dtype={"trt": "category"}, converters=exact)
