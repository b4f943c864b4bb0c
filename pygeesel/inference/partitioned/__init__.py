"""Models of a Dask frame, whose rows stay in their partitions.

A fitting function goes in these steps:

1. ``design = spread_design(given, extras)``. It is None if the call cannot be computed by
   partitions; ``given["data"]`` has then been collected, and the fit goes on in memory.
2. ``model = PartitionedModel.over(design, family, parts)``, where ``parts`` may be regrouped.
3. Passes are ``model.total(function)``, and the function gets the ``Rows`` of one partition.
4. The analysis subclasses ``PartitionedAnalysis``.

Code that knows nothing of partitions still works. Whatever reads ``design.x``, ``outcome.y`` or
``analysis.mu`` gets all the rows, with a warning, or a refusal if they would not fit.
"""

from pygeesel.formula.collecting import collected
from pygeesel.inference.partitioned.analysis import PartitionedAnalysis, Signs
from pygeesel.inference.partitioned.design import SpreadDesign, spread_design
from pygeesel.inference.partitioned.model import PartitionedModel
from pygeesel.inference.partitioned.rows import Rows

__all__ = [
    "PartitionedAnalysis",
    "PartitionedModel",
    "Rows",
    "Signs",
    "SpreadDesign",
    "collected",
    "spread_design",
]
