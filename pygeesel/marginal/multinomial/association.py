"""The working association: local odds ratios, from the table of each pair of visits."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pygeesel.arguments import flag, numeric_array, positive
from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError, FitError, choose
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.multinomial import loglinear
from pygeesel.runtime import require_memory

_PAIRS_AT_ONCE = 1_000_000
_LARGEST_LOG_CELL = 100.0
_WEAKENED, _ALL_BUT_INFINITE = 0.75, 10.0
_FEWEST_IN_A_TABLE = 8
THIN_TABLES = (
    f"The pairs of visits have fewer than {_FEWEST_IN_A_TABLE} clusters each, on average. If "
    "repeated is a time or a date, give the number of the visit instead."
)


class Kind(NamedTuple):
    """Whether the categories' scores are estimated, and all pairs of visits share a table."""

    has_scores: bool = False
    is_shared: bool = False
    needs_order: bool = False


KINDS = {
    "independence": Kind(),
    "uniform": Kind(is_shared=True, needs_order=True),
    "category.exch": Kind(needs_order=True),
    "time.exch": Kind(has_scores=True, is_shared=True),
    "RC": Kind(has_scores=True),
    "fixed": Kind(),
}


@dataclass(frozen=True, eq=False)
class Structure:
    """multgee's ``LORstr``, ``LORem``, ``LORterm``, ``add`` and ``homogeneous``."""

    name: str = "independence"
    method: str = "3way"
    given: Floats | None = None
    add: float = 0.0
    homogeneous: bool = True

    @classmethod
    def read(
        cls, is_ordinal: bool, LORstr: Any, LORem: Any, LORterm: Any, add: Any, homogeneous: Any
    ) -> "Structure":
        if isinstance(LORstr, str):
            LORstr = LORstr.replace("_", ".")
            if LORstr in KINDS and KINDS[LORstr].needs_order and not is_ordinal:
                raise DataError(
                    f"LORstr={LORstr!r} scores the categories by their order, which a nominal "
                    "response lacks. Use 'time.exch' or 'RC', or fit with ordLORgee."
                )
        offered = [name for name, kind in KINDS.items() if is_ordinal or not kind.needs_order]
        if (choose("LORstr", LORstr, offered) == "fixed") != (LORterm is not None):
            raise DataError("LORstr='fixed' and LORterm go together. Give both, or neither.")
        return cls(
            LORstr,
            choose("LORem", LORem, ("3way", "2way")),
            None if LORterm is None else numeric_array(LORterm, "LORterm"),
            positive("add", add, or_zero=True),
            flag("homogeneous", homogeneous),
        )

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def form(self) -> loglinear.Form:
        if not self.kind.has_scores:
            return loglinear.LINEAR
        return loglinear.HOMOGENEOUS if self.homogeneous else loglinear.HETEROGENEOUS


@dataclass(frozen=True, eq=False)
class Association:
    """``g`` has a log table for each pair of visits, or one for all, or is None for independence.

    A pair that no cluster has is NaN. ``size`` counts the parameters that were estimated, and
    ``negative`` lists the pairs whose association the structure has the wrong sign for. ``is_thin``
    says that the tables had few clusters each, and ``share`` how much of the estimate ``g`` is.
    """

    structure: Structure
    g: Floats | None = None
    size: int = 0
    negative: tuple[int, ...] = ()
    is_thin: bool = False
    share: float = 1.0

    def weakened(self) -> "Association | None":
        """Take a quarter off the log odds ratios, if they are as they were estimated."""
        if self.g is None or self.structure.given is not None or self.share < 1:
            return None
        if np.nanmax(np.abs(loglinear.log_local_ratios(self.g))) > _ALL_BUT_INFINITE:
            return None  # Empty cells are the cause, and ``add`` the cure.
        return replace(self, g=self.g * _WEAKENED, share=_WEAKENED)

    def tables(self) -> Floats | None:
        """Return tables with these odds ratios: multgee's, unless their cells are extreme."""
        if self.g is None:
            return None
        g = np.nan_to_num(self.g)
        if np.abs(g).max() > _LARGEST_LOG_CELL:
            g = loglinear.centred(g).clip(-_LARGEST_LOG_CELL, _LARGEST_LOG_CELL)
        return np.exp(g, order="C")

    def log_ratios(self, n_visits: int, count: int) -> Floats:
        """Return the log local odds ratios of each pair, with the earlier visit in the rows."""
        shape = (n_visits * (n_visits - 1) // 2, count - 1, count - 1)
        return np.broadcast_to(0.0 if self.g is None else loglinear.log_local_ratios(self.g), shape)


def pair_numbers(first: Any, second: Any, n_visits: int) -> Any:
    """Number pairs of visits in the order (1, 2), (1, 3), ..., (2, 3), ..., from 0."""
    return first * (2 * n_visits - first - 1) // 2 + second - first - 1


def pair_labels(visits: list[str]) -> list[str]:
    return [f"{first}-{second}" for k, first in enumerate(visits) for second in visits[k + 1 :]]


def visit_tables(y: Integers, count: int, clusters: Clusters) -> Floats:
    """Count each pair of visits' responses, with the earlier visit in the rows."""
    visits = clusters.n_visits
    cells = visits * (visits - 1) // 2 * count**2
    require_memory(
        400 * count * cells,
        f"the tables of every pair of {visits:,} visits",
        "Number the visits in repeated, or use LORstr='independence'.",
    )
    counts = np.zeros(cells)
    for _, rows in clusters.by_size():
        first, second = np.triu_indices(rows.shape[1], 1)
        for own in np.array_split(rows, len(rows) * len(first) // _PAIRS_AT_ONCE + 1):
            at, codes = clusters.positions[own], y[own]
            pairs = pair_numbers(at[:, first], at[:, second], visits)
            places = (pairs * count + codes[:, first]) * count + codes[:, second]
            counts += np.bincount(places.ravel(), minlength=cells)
    return counts.reshape(-1, count, count)


def estimate(
    structure: Structure, y: Integers, count: int, clusters: Clusters, visits: list[str]
) -> Association:
    """Fit the structure, without covariates (Touloumis, Agresti & Kateri 2013)."""
    if structure.name == "independence" or not clusters.n_pairs:
        return Association(structure)
    if structure.given is not None:
        return Association(structure, _given(structure.given, count, clusters.n_visits))
    counts, form, kind = visit_tables(y, count, clusters), structure.form, structure.kind
    is_thin = bool(counts.sum() < _FEWEST_IN_A_TABLE * counts.any(axis=(1, 2)).sum())
    if not counts.all():
        counts += structure.add
    seen = np.flatnonzero(counts.any(axis=(1, 2)))
    is_pooled = kind.is_shared and structure.method == "3way"
    groups = counts[None, seen] if is_pooled else counts[seen, None]
    g = loglinear.fit_tables(groups, form)
    if len(failed := np.flatnonzero(np.isnan(g[:, 0, 0]))):
        where = None if is_pooled else pair_labels(visits)[seen[failed[0]]]
        hint = f" {THIN_TABLES}" * is_thin
        raise FitError(_failure(structure, groups[failed[:1]], where) + hint)
    ranks = np.arange(1, count + 1)  # Proportional fitting starts from multgee's form of g.
    phi = loglinear.log_local_ratios(g)[:, :1, :1]
    g = loglinear.centred(g) if kind.has_scores else phi * np.outer(ranks, ranks)
    size = 1 if not kind.has_scores else count - 1 if structure.homogeneous else 2 * count - 3
    wrong = is_negative(groups) if form is loglinear.HOMOGENEOUS else np.zeros(len(g), bool)
    negative = tuple(seen[np.broadcast_to(wrong, seen.shape)].tolist())
    if kind.is_shared:
        return Association(structure, g.mean(axis=0, keepdims=True), size, negative, is_thin)
    every = np.full(counts.shape, np.nan)
    every[seen] = g
    return Association(structure, every, size * len(seen), negative, is_thin)


def intrinsic_parameters(counts: Floats, is_ordinal: bool) -> Floats:
    """Return each table's phi, under scores that are 1, 2, ..., or that have unit length."""
    g = loglinear.fit_tables(
        counts[:, None], loglinear.LINEAR if is_ordinal else loglinear.HOMOGENEOUS
    )
    if is_ordinal:
        return loglinear.log_local_ratios(g)[:, 0, 0]
    return np.asarray(np.trace(loglinear.centred(g), axis1=1, axis2=2))


def is_negative(groups: Floats) -> np.ndarray:
    """Mark the groups whose strongest association is clearly one of disagreement."""
    values = np.linalg.eigvalsh(loglinear.residual_tables(groups, True)[0])
    statistics = groups.sum(axis=(1, 2, 3)) * values[:, 0] ** 2
    is_clear = special.chdtrc(groups.shape[-1] - 1, statistics) < 0.01 / max(len(groups), 1)
    return np.asarray(is_clear & (-values[:, 0] > values[:, -1]))


def _failure(structure: Structure, counts: Floats, pair: str | None) -> str:
    where = "the tables of the visits have" if pair is None else f"the table of visits {pair} has"
    cause = f"are infinite, as {where} empty cells"
    if not loglinear.is_identified(counts, structure.form)[0]:
        cause = f"are undetermined, as {where} empty categories"
    elif counts.all():
        cause = "could not be estimated"
    simpler = "independence"
    if pair is not None:
        simpler = "time.exch" if structure.kind.has_scores else "uniform"
    way = "LORem='3way'" if simpler == structure.name else f"LORstr={simpler!r}"
    added = "a larger add" if structure.add else "add=0.5"
    return (
        f"The local odds ratios of LORstr={structure.name!r} {cause}. Use {added}, which is "
        f"added to every cell; or {way}; or merge rare categories."
    )


def _given(term: Floats, count: int, n_visits: int) -> Floats:
    pairs = n_visits * (n_visits - 1) // 2
    if np.atleast_2d(term).shape not in ((pairs, count**2), (1, count**2)):
        raise DataError(
            f"LORterm has the shape {term.shape}. It needs a row for each of the {pairs} pairs of "
            f"visits, or one for all, with the {count**2} cells of a {count} x {count} table, "
            "column by column."
        )
    if not (np.isfinite(term) & (term > 0)).all():
        raise DataError("Every cell of LORterm must be a positive number. Replace the others.")
    return np.log(term).reshape(-1, count, count).mT
