"""Studies by name: the four designs, and the papers' settings of them."""

import inspect
from typing import Any

import pandas as pd

from pygeesel.errors import DataError, choose, unknown
from pygeesel.studies import robust_design, rsq_design, selection_design, spatial_design
from pygeesel.studies.result import Study
from pygeesel.studies.scenario import Preset

_STUDIES: dict[str, Preset] = {
    **selection_design.PRESETS,
    **spatial_design.PRESETS,
    **robust_design.PRESETS,
    **rsq_design.PRESETS,
}


def presets() -> pd.DataFrame:
    """List the studies that :func:`run` and ``pygeesel study`` know.

    Returns
    -------
    DataFrame
        A row per ``name``, with its ``design``, ``description`` and ``arguments``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.studies.presets().set_index("name").loc["zhu-binary", "arguments"]["n"]
    (50, 75, 150)
    """
    rows = [
        (name, preset.function.__name__, preset.description, dict(preset.arguments))
        for name, preset in _STUDIES.items()
    ]
    return pd.DataFrame(rows, columns=["name", "design", "description", "arguments"])


def run(name: str, /, **changes: Any) -> Study:
    """Run a study by name, with its paper's settings and number of replicates.

    Parameters
    ----------
    name : str
        One of :func:`presets`.
    **changes
        Any argument of the study's design, in place of the paper's: settings such as ``n``, and
        ``reps``, ``seed``, ``workers``, ``executor``, ``checkpoint`` and ``progress``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> study = pg.studies.run("zhu-binary", n=50, reps=5, seed=1)
    >>> study.table["truth"].unique().tolist()
    ['exchangeable', 'ar1', 'independence']
    """
    spelled = name.replace("_", "-") if isinstance(name, str) else name
    preset = _STUDIES[choose("study", spelled, _STUDIES)]
    arguments = inspect.signature(preset.function).parameters
    for argument in changes:
        if argument not in arguments:
            raise DataError(unknown(f"setting of the study {name!r}:", argument, arguments))
    return preset.function(**{**preset.arguments, **changes})
