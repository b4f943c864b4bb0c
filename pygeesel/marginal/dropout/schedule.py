"""The planned visits of every cluster, and which of them were observed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pygeesel.arrays import Indices, Mask
from pygeesel.errors import DataError, listed, warn
from pygeesel.formula import Design, build_design
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.nodes import Node
from pygeesel.formula.terms import expand, sides
from pygeesel.inference.model import Model
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.dropout.parts import right_side
from pygeesel.marginal.grouping import Grouping, group_rows


@dataclass(frozen=True, eq=False)
class Schedule:
    """``rows`` has a line for each cluster, with the position in the data of each visit.

    ``grouping`` sorts the rows that are ``observed``, which are those of the model's design.
    ``options`` are the arguments with which more rows of that design are built.
    """

    rows: Indices
    observed: Mask
    grouping: Grouping
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls, design: Design, subset: Any, extras: Mapping[str, Any], id_runs: bool, **options: Any
    ) -> "Schedule":
        """Lay out the data of a design, and refuse what is not monotone dropout."""
        given: Any = {"subset": subset, "extras": extras, "env": options["env"]}
        roster = build_design("~ 1", design.data, needs_response=False, **given)
        if subset is not None and np.bincount(roster.rows).max() > 1:
            raise DataError("subset repeats rows. To resample clusters, give each copy a new id.")
        if roster.n_missing:
            warn(f"{roster.n_missing:,} row(s) have no id or no waves, and were left out.")
        every = group_rows(roster, id_runs, "rank", False)
        clusters, rows = every.clusters, every.sorted(roster.rows)
        is_used = places_in(design, rows) >= 0
        is_kept = np.logical_or.reduceat(is_used, clusters.starts[:-1])
        if not is_kept.all():
            warn(
                f"{np.count_nonzero(~is_kept):,} cluster(s) have no visit with a response and all "
                f"covariates, and were left out. The first is {every.name(int(is_kept.argmin()))}."
            )
            clusters, kept = clusters.take(np.flatnonzero(is_kept))
            rows, is_used = rows[kept], is_used[kept]
        places = np.flatnonzero(is_kept)
        _require_every_visit(clusters, lambda k: every.name(int(places[k])))
        rows, observed = rows.reshape(clusters.count, -1), is_used.reshape(clusters.count, -1)
        found = cls(rows, observed, grouping_of(design, rows), options)
        found._require_monotone(design)
        return found

    @property
    def n_visits(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def reached(self) -> Indices:
        """How many clusters were observed at each visit."""
        return np.asarray(np.count_nonzero(self.observed, axis=0))

    @property
    def at_risk(self) -> Mask:
        """The visits that follow an observed one."""
        return np.pad(self.observed[:, :-1], ((0, 0), (1, 0)))

    def describe(self, visits: Mask) -> str:
        """Say how many these visits are, and which is the first."""
        cluster, visit = divmod(int(visits.argmax()), self.n_visits)
        first = f"visit {visit + 1} of the cluster {self.grouping.name(cluster)}"
        count = np.count_nonzero(visits)
        return first if count == 1 else f"{count:,} visits, first at {first}"

    def lacking(self, design: Design, visits: Mask) -> str:
        """Name those of a design's variables that are missing at these visits, and say where."""
        evaluator, rows = Evaluator(design.data, design.spec.recipe.env), self.rows[visits]
        nodes = expand(design.spec.written_out).variables[1:]
        names = [n.text for n in nodes if evaluator.evaluate(n).take(rows).missing().any()]
        verb = "are" if len(names) > 1 else "is"
        return f"{listed(names)} {verb} missing at {self.describe(visits)}"

    def require_covariates(self, design: Design, has_response: Mask) -> None:
        """Refuse a design that lacks a row for one of those visits."""
        if (lost := has_response & (places_in(design, self.rows) < 0)).any():
            raise DataError(
                f"{self.lacking(design, lost)}, where the response was observed. The weights allow "
                "only for missing responses. Impute the covariate, or leave those clusters out."
            )

    def planned(self, model: Model) -> Model:
        """Return the model on every planned visit that has its covariates, without responses."""
        design = model.design
        if self.observed.all():
            return model
        formula, subset = f"~ {right_side(design.spec.written_out)}", None
        if self.rows.size < len(design.data):
            subset = np.sort(self.rows, axis=None)
        built = build_design(
            formula, design.data, subset=subset, needs_response=False, **self.options
        )
        unseen = [name for name in built.names if name not in design.names]
        parts: Any = {"x": built.x, "offset": built.offset, "index": built.index}
        outcome = replace(model.outcome, y=np.full(len(built.x), np.nan), weights=None, trials=None)
        planned = replace(model, design=replace(design, **parts, _rows=built.rows), outcome=outcome)
        if not unseen and not model.kept.all():
            every = np.ones_like(model.kept)
            gained = planned.independent(every) & ~model.independent(every)
            unseen = np.array(design.names)[gained].tolist()
        if unseen:
            raise DataError(
                f"The column(s) {listed(unseen)} are needed only at visits after dropout, so no "
                "weights can make up for them. Merge the levels concerned, or drop the term."
            )
        return planned

    def _require_monotone(self, design: Design) -> None:
        response = sides(design.spec.formula)[0]
        assert response is not None
        evaluator = Evaluator(design.data, design.spec.recipe.env)

        def missing(node: Node) -> Mask:
            gaps = evaluator.evaluate(node).missing()
            return np.asarray(gaps.reshape(len(gaps), -1)[self.rows].any(axis=2))

        has_response = ~missing(response)
        columns = (n for n in response.walk() if n.form == "name" and n.value in design.data.names)
        for node in {node.text: node for node in columns}.values():
            if (hidden := has_response & missing(node)).any():
                warn(
                    f"{node.text} is missing at {self.describe(hidden)}, but {response.text} has a "
                    "value there, so that does not count as dropout. If it should, write "
                    f"ifelse(is.na({node.text}), NA, {response.text})."
                )
        self.require_covariates(design, has_response)
        if not self.observed[:, 0].all():
            first = ~self.observed & (np.arange(self.n_visits) == 0)
            raise DataError(
                f"{response.text} is missing at {self.describe(first)}, though later ones have it. "
                "Every cluster must be observed at its first visit: leave those clusters out with "
                "subset=. If the rows are not in the order of the visits, give waves=."
            )
        if (back := self.observed[:, 1:] > self.observed[:, :-1]).any():
            where = self.describe(np.pad(back, ((0, 0), (1, 0))))
            raise DataError(
                f"There is a return after dropout at {where}. The weights need monotone dropout. "
                f"Set {response.text} to missing at every visit after a cluster's first missed "
                "one; or impute the gaps, and combine the fits with pygeesel.pool. If the rows are "
                "not in the order of the visits, give waves=."
            )
        if not self.reached[-1]:
            raise DataError(
                f"No cluster was observed at visit {self.reached.argmin() + 1}, so no weights can "
                "stand for it. Leave it and any later visit out with subset=."
            )


def places_in(design: Design, rows: Indices) -> Indices:
    """Return the design's row for each of these positions in the data, or -1."""
    places = np.full(len(design.data), -1)
    places[design.rows] = np.arange(len(design.rows))
    return places[rows]


def grouping_of(design: Design, rows: Indices) -> Grouping:
    """Sort a design's rows as those of a schedule are."""
    places = places_in(design, rows)
    has = places >= 0
    positions = np.nonzero(has)[1] if (has[:, 1:] > has[:, :-1]).any() else None
    clusters, order = Clusters(offsets_of(has.sum(axis=1)), positions), places[has]
    is_sorted = (order[1:] > order[:-1]).all()
    return Grouping(clusters, None if is_sorted else order, design.extras["id"])


def _require_every_visit(clusters: Clusters, name: Callable[[int], str]) -> None:
    if clusters.count < 2:
        raise DataError("Only one cluster has a response. A GEE needs several. Check id.")
    if clusters.tie:
        raise DataError(clusters.tie.partition("; or, for several")[0] + ".")
    if clusters.largest == 1:
        raise DataError("Every cluster has one row, so there is no visit to miss. Check id.")
    if clusters.is_balanced:
        return
    visits = np.count_nonzero(np.bincount(clusters.positions))
    short = np.flatnonzero(clusters.sizes < visits)
    raise DataError(
        f"There are {visits:,} visits, but {len(short):,} cluster(s) lack a row for some, first "
        f"{name(short[0])}, which has {clusters.sizes[short[0]]}. An absent row does not tell "
        "dropout from a visit that was never planned. Give every cluster a row for each visit, "
        "with its id, waves and covariates, and with the response missing after dropout: "
        "subjects.merge(visits, how='cross').merge(responses, how='left'). waves must be the "
        "planned visit, not its actual time."
    )
