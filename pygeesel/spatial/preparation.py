"""Turn a formula, a frame and coordinates into a survey, and check the other arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from pygeesel.arguments import flag, is_whole
from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError
from pygeesel.families import as_family
from pygeesel.formula import Design
from pygeesel.inference.model import Model, design_of
from pygeesel.simulate.distances import as_metric, check_coordinates, warn_if_degrees
from pygeesel.spatial.duplicates import merged_points
from pygeesel.spatial.survey import Survey, collapse

_WHOLE = 1e-3  # R's tolerance for counts of successes.
_MOST_BLOCKS = 1_000_000


@dataclass(frozen=True, eq=False)
class Prepared:
    """The user's rows, and the survey that they collapse into, less ``merged`` locations."""

    model: Model
    points: Floats
    survey: Survey
    merged: int


def prepare(given: Mapping[str, Any]) -> Prepared:
    """Build the design from a call's arguments, with the coordinates in its missing-value mask."""
    metric, extras = as_metric(given["metric"]), {"coords": two_columns(given["coords"])}
    design = design_of(given, extras).expanded()
    _require_binary(design)
    model = Model.of(design, as_family("binomial"))
    outcome, columns = model.outcome, design.extras["coords"]
    for column in columns:
        if column.levels is not None or column.values.dtype.kind not in "iuf":
            raise DataError(
                f"The coordinate {column.name} is not numeric. Convert it to decimal degrees or "
                "to a projected distance."
            )
    points = check_coordinates(np.column_stack([column.values for column in columns]), metric)
    trials = np.ones(len(points)) if outcome.weights is None else np.rint(outcome.weights)
    cases = np.rint(outcome.y * trials)
    survey_at = partial(
        collapse, design.x, cases, trials=trials, offset=design.offset, metric=metric
    )
    survey = survey_at(points)
    warn_if_degrees(points, metric, tuple(column.name for column in columns))
    locations, site = len(survey.sites), survey.site_of_row
    merging = flag("merge_sites", given["merge_sites"])
    if merging and (moved := merged_points(survey.sites, given["dmax"])) is not None:
        points = np.where(site[:, None] >= 0, moved[site], points)
        survey = survey_at(points)
    return Prepared(model, points, survey, locations - len(survey.sites))


def two_columns(coords: Any) -> list[Any]:
    if isinstance(coords, list | tuple) and len(coords) == 2:
        return list(coords)
    if hasattr(coords, "iloc") and coords.shape[1:] == (2,):
        return [coords.iloc[:, 0], coords.iloc[:, 1]]
    if getattr(coords, "shape", ())[1:] == (2,):
        return list(np.asarray(coords).T)
    raise DataError(
        'coords must be two column names or expressions, as in coords=("x", "y"), or an array '
        "with two columns. For the great-circle metric, longitude comes first."
    )


def _require_binary(design: Design) -> None:
    response = design.response
    weights = np.ones(len(design.x)) if design.weights is None else design.weights
    way_out = "Give 0 and 1, a logical, two levels, or cbind(cases, non_cases)."
    if response.levels is not None and len(response.levels) > 2:
        raise DataError(
            f"The response {response.name} is not binary: it has {len(response.levels)} levels. "
            f'Name the event, as in I({response.name} == "{response.levels[-1]}").'
        )
    if (fractional := np.abs(weights - np.rint(weights)) > 1e-8).any():
        row = int(fractional.argmax())
        raise DataError(
            f"weights count the people in a row, so they must be whole numbers, and the row "
            f"labelled {design.index[row]} has {weights[row]:g}. "
            "Sampling weights are not supported."
        )
    counts = response.values.reshape(len(weights), -1) * weights[:, None]
    bad = np.abs(counts - np.rint(counts)) > _WHOLE
    if response.kind != "matrix":
        bad |= (counts < 0) | (counts > weights[:, None])
    if bad.any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        value = response.values.reshape(bad.shape)[row, column]
        raise DataError(
            f"The response {response.name} is not binary, nor a whole count of cases: it is "
            f"{value:.10g} in the row labelled {design.index[row]}. {way_out}"
        )


def read_blocks(blocks: Any, prepared: Prepared) -> int | tuple[int, int] | Integers:
    """Return a grid's size or shape, or each site's block from a column of labels."""
    if (
        isinstance(blocks, list | tuple)
        and len(blocks) == 2
        and all(is_whole(n, 1) for n in blocks)
    ):
        if int(blocks[0]) * int(blocks[1]) <= _MOST_BLOCKS:
            return int(blocks[0]), int(blocks[1])
    elif is_whole(blocks, 2) and blocks <= _MOST_BLOCKS:
        return int(blocks)
    elif not isinstance(blocks, Real):
        column, site = prepared.model.design.column(blocks, "blocks"), prepared.survey.site_of_row
        labels = np.unique(column.values, return_inverse=True)[1][site >= 0]
        site = site[site >= 0]
        by_site = np.zeros(len(prepared.survey.sites), dtype=np.int64)
        by_site[site] = labels
        if (by_site[site] != labels).any():
            x, y = prepared.survey.sites.points[site[(by_site[site] != labels).argmax()]]
            raise DataError(
                f"The site at ({x:g}, {y:g}) lies in more than one block. Give each site one label."
            )
        return by_site
    raise DataError(
        f"blocks must be a number of blocks from 2 to {_MOST_BLOCKS:,}, a grid such as (3, 2), or "
        f"a column of labels, not {blocks!r}."
    )
