"""The design of a Dask frame: what depends on all rows is learned, and the rest made in place."""

from pygeesel.formula.partitioned.building import Part
from pygeesel.formula.partitioned.clusters import Together, bring_together
from pygeesel.formula.partitioned.design import PartitionedDesign, build_partitioned, in_order
from pygeesel.formula.partitioned.observed import joint_counts, observe

__all__ = [
    "Part",
    "PartitionedDesign",
    "Together",
    "bring_together",
    "build_partitioned",
    "in_order",
    "joint_counts",
    "observe",
]
