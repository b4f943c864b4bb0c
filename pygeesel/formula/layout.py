"""Decide the columns of a design and their names, by R's rules (Chambers and Hastie 1992)."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pygeesel.formula.contrasts import Coding, Contrast
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.terms import Terms

_SMALL = 5000


class Variable(NamedTuple):
    """A predictor in the fit: a factor with ``levels``, or numbers with a suffix per column."""

    name: str
    suffixes: tuple[str, ...] = ("",)
    levels: tuple[str, ...] | None = None
    contrast: Contrast | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """The columns of one term, from ``start``. ``codings`` has None for a numeric variable."""

    start: int
    variables: tuple[int, ...]
    codings: tuple[Coding | None, ...]
    widths: tuple[int, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """The columns of a design."""

    has_intercept: bool
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    assign: tuple[int, ...]


def lay_out(terms: Terms, variables: Mapping[int, Variable], n_rows: int) -> Layout:
    """Code each term, and refuse a design that is too large before naming its columns."""
    # On small data, naming the columns again would be a good part of a whole fit.
    work = _lay_out if n_rows > _SMALL else _lay_out_cached
    return work(terms, tuple(variables.items()), n_rows)


def _lay_out(terms: Terms, listed: tuple[tuple[int, Variable], ...], n_rows: int) -> Layout:
    variables = dict(listed)
    reduced: dict[int, Coding] = {}
    blocks, pieces = [], []
    width = int(terms.has_intercept)
    for term, in_full in zip(terms.terms, _coded_in_full(terms, variables), strict=True):
        codings: list[Coding | None] = []
        for position in term:
            variable = variables[position]
            if variable.levels is None or variable.contrast is None:
                codings.append(None)
            elif position in in_full:
                codings.append(Coding(variable.levels))
            else:
                if position not in reduced:
                    reduced[position] = variable.contrast.coding(variable.levels, variable.name)
                codings.append(reduced[position])
        suffixes = [(c or variables[i]).suffixes for i, c in zip(term, codings, strict=True)]
        widths = tuple(map(len, suffixes))
        blocks.append(Block(width, term, tuple(codings), widths))
        pieces.append(suffixes)
        width += math.prod(widths)
    if width * n_rows > 1_000_000 or width > 1000:
        sizes = [math.prod(block.widths) for block in blocks] or [0]
        advice = "Use fewer terms or rows."
        if max(sizes) > 1:
            advice = (
                f"The widest term is {terms.labels[sizes.index(max(sizes))][:200]}. "
                "Is an id or a number being used as a factor? Merge levels, or drop the term."
            )
        require_matrix(n_rows, width, "The design", advice)
    names, assign = ["(Intercept)"] * terms.has_intercept, [0] * terms.has_intercept
    for number, (term, suffixes) in enumerate(zip(terms.terms, pieces, strict=True), 1):
        parts = [
            [variables[i].name + s for s in each] for i, each in zip(term, suffixes, strict=True)
        ]
        # The first variable varies fastest.
        names += (
            parts[0]
            if len(parts) == 1
            else (":".join(row[::-1]) for row in itertools.product(*parts[::-1]))
        )
        assign += [number] * (len(names) - len(assign))
    return Layout(terms.has_intercept, tuple(blocks), tuple(names), tuple(assign))


_lay_out_cached = lru_cache(maxsize=32)(_lay_out)


def _coded_in_full(terms: Terms, variables: Mapping[int, Variable]) -> Iterator[set[int]]:
    """Yield, for each term, the factors that get a column for every level.

    A factor takes contrasts if the term without it is empty or lies within an earlier term.
    Without an intercept, the first factor met is coded in full instead.
    """
    holders: dict[int, int] = {}  # For each variable, the earlier terms that hold it, as bits.
    needs_constant = not terms.has_intercept
    for number, term in enumerate(terms.terms):
        in_full = set()
        for position in term:
            if variables[position].levels is not None:
                within = -1
                for other in term:
                    if other != position:
                        within &= holders.get(other, 0)
                if needs_constant or not within:
                    in_full.add(position)
                needs_constant = False
        yield in_full
        for position in term:
            holders[position] = holders.get(position, 0) | 1 << number
