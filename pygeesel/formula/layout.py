"""Decide the columns of a design and their names, by R's rules (Chambers and Hastie 1992)."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pygeesel.formula.contrasts import Coding, Contrast
from pygeesel.formula.limits import MAX_COLUMNS, MAX_DENSE_COLUMNS, require_columns, require_matrix
from pygeesel.formula.terms import Terms
from pygeesel.runtime import require_memory

_SMALL = 5000
_MOST_DENSITY = 1 / 8
_FEWEST_SPARSE = 16
_FEWEST_CELLS = 1_000_000
_FEWEST_ELIMINATED = 128  # Fewer columns are factored sooner with the rest.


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

    @property
    def width(self) -> int:
        return math.prod(self.widths)

    @property
    def density(self) -> float:
        """The share of its cells that are not zero, if the levels are equally common."""
        return math.prod(
            1 / max(len(coding.suffixes), 1)
            if coding.matrix is None
            else np.count_nonzero(coding.matrix) / max(coding.matrix.size, 1)
            for coding in self.codings
            if coding is not None
        )

    def indicates(self, variable: int | None) -> bool:
        """Tell whether each of its columns belongs to one level of that variable."""
        pairs = zip(self.variables, self.codings, strict=True)
        return any(i == variable and coding and coding.matrix is None for i, coding in pairs)


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """The columns of a design.

    The blocks in ``sparse`` are compressed. The solvers eliminate the levels of the variable
    ``largest``, if there is one.
    """

    has_intercept: bool
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    assign: tuple[int, ...]
    sparse: tuple[Block, ...] = ()
    largest: int | None = None

    def require_room(self, n_rows: int, what: str, way_out: str) -> None:
        """Refuse a design of so many rows, if it would not fit in memory."""
        _require_room(len(self.names), self.sparse, self.largest, n_rows, what, way_out)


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
    sparse: tuple[Block, ...] = ()
    largest = None
    if width * n_rows > _FEWEST_CELLS or width > 1000:
        sparse, largest = _compression(blocks)
        sizes = [block.width for block in blocks] or [0]
        advice = "Use fewer terms or rows."
        if max(sizes) > 1:
            advice = (
                f"The widest term is {terms.labels[sizes.index(max(sizes))][:200]}. "
                "Is an id or a number being used as a factor? Merge levels, or drop the term."
            )
        _require_room(width, sparse, largest, n_rows, "The design", advice)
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
    return Layout(terms.has_intercept, tuple(blocks), tuple(names), tuple(assign), sparse, largest)


def for_rows(layout: Layout, n_rows: int) -> Layout:
    """Return the layout that so many rows would have, without asking for the room to hold them."""
    if layout.sparse or len(layout.names) * n_rows <= _FEWEST_CELLS:
        return layout
    sparse, largest = _compression(list(layout.blocks))
    return replace(layout, sparse=sparse, largest=largest)


def _compression(blocks: list[Block]) -> tuple[tuple[Block, ...], int | None]:
    """Choose the blocks to compress, and the factor to eliminate."""
    sparse = tuple(block for block in blocks if block.density <= _MOST_DENSITY)
    if sum(block.width for block in sparse) < _FEWEST_SPARSE:
        return (), None
    levels = {
        i: width
        for block in sparse
        for i, width in zip(block.variables, block.widths, strict=True)
        if block.indicates(i) and width * _MOST_DENSITY >= 1
    }
    largest = max(levels, key=levels.__getitem__, default=None)
    eliminated = sum(block.width for block in sparse if block.indicates(largest))
    return sparse, largest if eliminated >= _FEWEST_ELIMINATED else None


def _require_room(
    width: int, sparse: tuple[Block, ...], largest: int | None, n_rows: int, what: str, way_out: str
) -> None:
    if not sparse:
        return require_matrix(n_rows, width, what, way_out)
    require_columns(width, MAX_COLUMNS, what, way_out)
    rest = width - sum(block.width for block in sparse if block.indicates(largest))
    require_columns(rest, MAX_DENSE_COLUMNS, f"{what}, apart from its largest factor,", way_out)
    # An entry takes a value and a column's number, and is held twice while it is put in place.
    cells = width + sum(block.width * (3 * block.density - 1) for block in sparse)
    require_memory(8 * (n_rows * cells + width * rest), f"{what} ({n_rows:,} x {width:,})", way_out)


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
