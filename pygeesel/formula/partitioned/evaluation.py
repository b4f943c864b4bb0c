"""Evaluate expressions on some of the rows, with what was learned from all of them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pygeesel.formula.evaluate import Evaluator, Memory, is_smooth
from pygeesel.formula.nodes import Node
from pygeesel.formula.partitioned.pieces import Piece
from pygeesel.formula.partitioned.refusals import RefusedData
from pygeesel.formula.partitioned.rules import MAKES_TEXT
from pygeesel.formula.vector import Vector


class Inner(NamedTuple):
    """An expression inside ``root``, which decides how short floats are read."""

    root: Node
    node: Node


class PieceEvaluator(Evaluator):
    """Recalls what ``memory`` holds. Only while ``learning`` does it add to that."""

    def __init__(self, piece: Piece, memory: Memory, learning: bool = False) -> None:
        # With no count of rows, no value is mistaken for a summary, or for one with a value a row.
        own = Memory(0, memory.columns, memory.env, memory.summaries, memory.learned)
        if not learning:
            own = replace(own, summaries=dict(own.summaries), learned=dict(own.learned))
        super().__init__(piece, memory=own)
        self.piece, self.predicting = piece, not learning

    def column(self, name: str) -> Vector:
        return self.table.vector(name)

    def inner(self, part: Inner) -> Vector:
        """Return the value that ``part`` has when its root is evaluated."""
        root = part.root
        self._as_printed = root.form != "name" and not is_smooth(root)
        self._beside_short = self._as_printed and any(map(self.has_short, set(root.names())))
        with np.errstate(all="ignore"):
            return self._value(part.node)

    def _in_zone(self, node: Node, value: Vector, arguments: Iterable[Vector]) -> Vector:
        arguments = list(arguments)
        name = str(node.value).rpartition("::")[2]
        if name in MAKES_TEXT and (name != "format" or len(arguments) == 1):
            for times in (each.clock() for each in arguments if each.kind == "date"):
                if (times > times.astype("datetime64[D]")).any():
                    raise RefusedData(
                        f"{node.text} writes times as text, whose form depends on the other rows. "
                        'Give the layout, as in format(x, "%Y-%m-%d %H:%M").'
                    )
        return super()._in_zone(node, value, arguments)
