"""New categories with a fit's probabilities and local odds ratios.

Those fix the table of each pair of visits, and no more. Visit by visit, the joint table so far is
extended by proportional fitting, which adds no interaction that the pairs do not ask for. Only the
last few visits are remembered, so that the joint table stays small.
"""

import math
from collections.abc import Sequence

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.errors import warn
from pygeesel.marginal.multinomial.association import pair_numbers
from pygeesel.marginal.multinomial.solver import Solution
from pygeesel.runtime import require_memory

_MOST_CELLS = 4096
_CELLS_AT_ONCE = 200_000
_MOST_ROUNDS, _MOST_PAIR_ROUNDS = 100, 2000
_CLOSE, _NOTABLE = 1e-5, 0.005  # Of a cell's probability.


def draw_categories(solution: Solution, nsim: int, rng: np.random.Generator) -> Integers:
    """Return the categories of the sorted rows, from 0, with a column for each draw."""
    problem, tables = solution.problem, solution.association.tables()
    clusters, count = problem.clusters, problem.n_levels
    require_memory(40.0 * clusters.n_rows * nsim, f"{nsim:,} draws", "Ask for fewer at a time.")
    prob = problem.family.curves(problem.predictors(solution.point.gamma))[0]
    uniform = rng.random((clusters.n_rows, nsim))
    if tables is None:
        return np.asarray(sum(uniform > edge[:, None] for edge in prob.cumsum(axis=0)[:-1]))
    memory = max(int(math.log(_MOST_CELLS + 1, count)) - 1, 1)
    drawn, worst = np.empty(uniform.shape, np.int64), 0.0
    for _, members in clusters.by_size():
        cells = count ** min(members.shape[1], memory + 1) + nsim * count
        for rows in np.array_split(
            members, min(len(members) * cells // _CELLS_AT_ONCE + 1, len(members))
        ):
            joint = np.ones(len(rows))
            for t, row in enumerate(rows.T):
                earlier, pairs = rows.T[max(t - memory, 0) : t], []
                for other in earlier:
                    at = clusters.positions[other], clusters.positions[row]
                    own = tables[pair_numbers(*at, clusters.n_visits) % len(tables)]
                    pairs.append(_pair(own.transpose(1, 2, 0), prob[:, other], prob[:, row]))
                joint, gap = _extended(
                    joint.sum(axis=0) if t > memory else joint, pairs, prob[:, row]
                )
                worst = max(worst, gap)
                edges = np.moveaxis(joint.cumsum(axis=-2), -2, -1)
                edges = edges[(*drawn[earlier], np.arange(len(rows))[:, None])]
                drawn[row] = (uniform[row, :, None] * edges[..., -1:] > edges[..., :-1]).sum(
                    axis=-1
                )
    if worst > _NOTABLE:
        warn(
            "The fit's local odds ratios could not all be met at once. The draws have the fitted "
            f"probabilities, but a cell of some pair of visits is off by {worst:.2g}."
        )
    if clusters.largest > memory + 1:
        warn(
            f"The draws have the fit's local odds ratios only between rows up to {memory} apart "
            "in a cluster. Those further apart are associated through the rows between them."
        )
    return drawn


def _pair(table: Floats, first: Floats, second: Floats) -> Floats:
    """Give each cluster's table its margins. The last axis of every array is the cluster."""
    for _ in range(_MOST_PAIR_ROUNDS):
        table = table * (first / table.sum(axis=1))[:, None]
        sums = table.sum(axis=0)
        if np.abs(sums - second).max() < _CLOSE / 10:
            break
        table *= second / sums
    return table


def _extended(joint: Floats, pairs: Sequence[Floats], prob: Floats) -> tuple[Floats, float]:
    """Add a visit with these tables against the earlier ones. Return the largest miss too."""
    table, axes, gap = joint[..., None, :] * prob, tuple(range(len(pairs))), 0.0
    for _ in range(_MOST_ROUNDS if pairs else 0):
        gap = 0.0
        for axis, pair in enumerate(pairs):
            others = axes[:axis] + axes[axis + 1 :]
            gap = max(gap, _match(table, np.expand_dims(pair, others), others))
        _match(table, joint[..., None, :], (-2,))
        if gap < _CLOSE:
            return table, gap
    for _ in range(_MOST_PAIR_ROUNDS if pairs else 0):  # The probabilities come first.
        missed = _match(table, prob, axes)
        _match(table, joint[..., None, :], (-2,))
        if missed < _CLOSE:
            break
    return table, gap


def _match(table: Floats, margin: Floats, axes: tuple[int, ...]) -> float:
    """Scale the table in place so that its sums over the axes are the margin. Return their miss."""
    sums = table.sum(axis=axes, keepdims=True)
    table *= margin / np.maximum(sums, 1e-300)
    return float(np.abs(sums - margin).max())
