"""Value labels, as Stata, SPSS, SAS and R's haven attach them to codes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pygeesel.errors import warn
from pygeesel.io.cells import quote
from pygeesel.io.frames import array_of, frame_of
from pygeesel.io.notes import add_note
from pygeesel.io.options import ReadOptions


def with_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], options: ReadOptions
) -> pd.DataFrame:
    """Make factors of these columns, and note the codes behind their levels."""
    # pandas copies the notes at every step, so they are added last.
    notes, frame.attrs, codes, factors = frame.attrs, {}, {}, {}
    for name in labels:
        factors[name], codes[name] = _labelled(frame[name], labels[name], options)
    if any(codes.values()):
        # Setting columns one by one takes time with the square of their number.
        columns = {str(name): factors.get(str(name), column) for name, column in frame.items()}
        frame = frame_of({name: array_of(column) for name, column in columns.items()}, frame.index)
    frame.attrs = notes
    for name in filter(codes.get, codes):
        add_note(frame, name, "codes", codes[name])
    return frame


def _labelled(
    column: pd.Series[Any], labels: Mapping[Any, str], options: ReadOptions
) -> tuple[pd.Series[Any], dict[str, Any]]:
    """A factor with its levels in the order of the codes, if every value has a label."""
    numeric = column.dtype.kind in "iuf"
    # Labels of missing values have codes of another type, or NaN.
    labels = {c: text for c, text in labels.items() if isinstance(c, str) != numeric and c == c}
    present = set(column.dropna().unique())
    if not options.labels or present.isdisjoint(labels):
        return column, {}
    if numeric and not present <= labels.keys():
        if options.needed(str(column.name)):
            code = min(present & labels.keys())
            warn(
                f"Column {quote(column.name)} has labels for only some values, such as "
                f"{quote(labels[code])} for {code:g}, so it stays numeric. Recode any value that "
                f"means missing, or confirm with {options.spell('labels', False)}."
            )
        return column, {}
    codes = sorted(present | labels.keys())
    levels = [str(labels.get(code, code)) for code in codes]
    uses = Counter(levels)
    distinct = [
        level if uses[level] == 1 else f"{level} ({code:{'g' if numeric else ''}})"
        for code, level in zip(codes, levels, strict=True)
    ]
    factor = pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), pd.Index(distinct))
    behind = dict(zip(distinct, map(float if numeric else str, codes), strict=True))
    return pd.Series(factor, column.index, name=column.name), behind
