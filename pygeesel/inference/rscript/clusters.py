"""The part of a GEE's script that chooses the rows, and puts them in the order that R needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pygeesel.inference.rscript import differences
from pygeesel.inference.rscript.script import Draft


class Layout(NamedTuple):
    """R expressions, to be read among the columns. ``rows`` is None if R's own choice will do."""

    id: str
    waves: str | None
    rows: str | None


def lay_out(
    draft: Draft, is_geepack: bool, by_visit: bool, needs_rows: bool, more: Sequence[str] = ()
) -> Layout:
    """Write the code that finds the rows and clusters from the arguments, if R needs any.

    ``by_visit`` tells that the order of a cluster's rows matters. ``more`` has the code of other
    values that must be complete.
    """
    inputs, design, grouping = draft.inputs, draft.model.design, draft.analysis.grouping
    times = "corp" if "corp" in draft.given else "waves"
    ids, waves = (inputs.columns(role, draft.given.get(role)) for role in ("id", times))
    id_runs, sizes = draft.setting("id_runs", False), grouping.clusters.sizes
    owners = grouping.unsorted(grouping.clusters.owners)
    is_scattered = np.count_nonzero(np.diff(owners)) >= len(sizes)
    moves_singles = is_geepack and len(draft.analysis.solution.alpha) > 0
    moves_singles = moves_singles and bool((np.diff((sizes > 1).astype(int)) < 0).any())
    for applies, difference in (
        (is_scattered, differences.UNSORTED),
        (moves_singles, differences.SINGLE_ROWS),
        (
            is_geepack and design.n_missing and draft.function.endswith("geeglm"),
            differences.MISSING,
        ),
    ):
        if applies:
            draft.allow(difference)
    key = grouping.ids[0]
    # R takes its ids as numbers, and gee takes close ones as equal.
    is_plain = len(ids) == 1 and not key.is_text and key.values.dtype.kind == "i"
    is_plain = is_plain and np.abs(key.values).max() < 2**31
    visit = waves[0] if waves and by_visit else None
    is_in_order = grouping.order is None and not moves_singles
    if is_plain and is_in_order and not (design.n_missing or needs_rows):
        return Layout(ids[0], visit, None)

    rows, cluster, within = inputs.fresh("rows"), inputs.fresh("cluster"), inputs.within
    subset, others = draft.arguments["subset"], [draft.arguments[k] for k in ("weights", "offset")]
    checked = ", ".join([*(within(code) for code in (*ids, *waves, *others) if code), *more])
    draft.write(
        "The rows to use. Terms such as poly() are still computed from all the rows.",
        f"complete <- complete.cases(model.frame(model, d, na.action = na.pass),\n  {checked})",
        *(
            [
                f"{rows} <- seq_len(nrow(d))[{within(subset)}]",
                f"{rows} <- {rows}[which(complete[{rows}])]",
            ]
            if subset
            else [f"{rows} <- which(complete)"]
        ),
    )
    if len(ids) == 1:
        code = [f"key <- {within(ids[0])}[{rows}]"]
    else:
        listed = ", ".join(map(within, ids))
        code = [f"key <- do.call(paste, lapply(list({listed}), function(x) match(x, x)))[{rows}]"]
    number = (
        "cumsum(c(TRUE, key[-1] != key[-length(key)]))" if id_runs else "match(key, unique(key))"
    )
    code += [f"{cluster} <- rep(NA, nrow(d))", f"{cluster}[{rows}] <- {number}"]
    keys = [f"tabulate({cluster}[{rows}])[{cluster}[{rows}]] > 1"] * moves_singles
    keys += [f"{cluster}[{rows}]", *([f"{within(visit)}[{rows}]"] if visit else [])]
    code += ["used <- " + rows, f"{rows} <- {rows}[order({', '.join(keys)})]"]
    draft.write("R needs numbered clusters, each with its rows together and in order.", *code)
    return Layout(cluster, visit, rows)
