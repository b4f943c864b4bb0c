"""Values for each row, made where the rows are."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.inference.estimability import Estimability
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.partitioned.analysis import ByRow, PartitionedAnalysis
from pygeesel.inference.partitioned.model import PartitionedModel
from pygeesel.inference.partitioned.rows import Rows
from pygeesel.inference.prediction import Prediction, Predictor, predict, warn_if_not_estimable


def lazy_rows(model: PartitionedModel, columns: Mapping[str, ByRow]) -> Any:
    """Return a Dask frame with these values for each row used, under the labels of the data."""
    design = model.spread_design
    meta = pd.DataFrame(columns=list(columns), index=_no_labels(design.frame), dtype=float)
    return model.on(design.partitioned.parts).rows.map(partial(_frame, columns, meta)).to_dask(meta)


def predict_fitted(analysis: PartitionedAnalysis, type: str, estimates: Estimates | None) -> Any:
    """Predict for the rows of the fit, and collect only the predictions."""
    if estimates is not None and estimates.covariance.blind is not None:
        return predict(analysis, None, None, type, estimates)  # Its warning is about all rows.
    model, predictor = analysis.model, _portable(analysis, type, estimates)
    width = 2 * (len(model.design.spec.term_labels) if type == "terms" else 1)
    both = model.in_order(partial(_own, predictor), width)
    index, rows = model.design.index.view(), np.arange(len(both))
    return predictor.labelled(both[:, 0], both[:, -1], rows, index)


def predict_lazily(
    analysis: PartitionedAnalysis, newdata: Any, offset: Any, type: str, estimates: Estimates | None
) -> Any:
    """Return what ``predict`` does, with Dask series or frames."""
    if not (offset is None or isinstance(offset, str)):
        raise DataError("In predict_lazily, offset must be a column's name or an expression.")
    model, predictor = analysis.model, _portable(analysis, type, estimates)
    null = Estimability.of(model)
    used = model.design.spec.recipe.memory.columns  # type: ignore[attr-defined]
    columns = [c for c in newdata.columns if offset is not None or str(c) in used]
    frames = newdata[columns or list(newdata.columns[:1])]
    shape = (0, len(model.design.spec.term_labels)) if type == "terms" else (0,)
    none = np.empty(shape)
    meta = predictor.labelled(none, none, np.empty(0, np.intp), _no_labels(newdata))
    # Made from the frame's own partitions, the result can be assigned to it whatever its index.
    each = partial(_new, predictor, null, offset, meta)
    if estimates is None:
        return frames.map_partitions(each, meta=meta)
    fit, errors = (frames.map_partitions(partial(_item, each, i), meta=meta[i]) for i in range(2))
    return Prediction(fit, errors, meta.residual_scale)


def _no_labels(frame: Any) -> Any:
    return frame._meta.index  # noqa: SLF001  Dask documents it.


def _portable(analysis: PartitionedAnalysis, type: str, estimates: Estimates | None) -> Predictor:
    if estimates is not None:  # These members would make passes, and errors need neither.
        covariance = replace(estimates.covariance, df=np.inf, effective=None)
        estimates = Estimates(estimates.names, estimates.values, covariance)
    return Predictor.of(analysis, type, estimates)


def _frame(columns: Mapping[str, ByRow], meta: pd.DataFrame, rows: Rows | None) -> pd.DataFrame:
    if rows is None:
        return meta
    return pd.DataFrame({name: f(rows) for name, f in columns.items()}, rows.model.design.index)


def _own(predictor: Predictor, rows: Rows) -> Floats:
    values, errors = predictor.values(rows.model.design.x, rows.model.design.offset)
    return values[:, None] if predictor.estimates is None else np.stack([values, errors], axis=1)


def _new(
    predictor: Predictor, null: Estimability, offset: Any, meta: Any, frame: pd.DataFrame
) -> Any:
    if not len(frame):
        return meta
    new = predictor.spec.apply(frame, offset=offset)
    warn_if_not_estimable(new.x, null, new.index[new.rows])
    return predictor.labelled(*predictor.values(new.x, new.offset), new.rows, new.index)


def _item(predict: Callable[[pd.DataFrame], Prediction], place: int, frame: pd.DataFrame) -> Any:
    return predict(frame)[place]
