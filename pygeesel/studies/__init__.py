"""Monte Carlo studies: which criterion or interval to trust for a given design.

Each design takes every setting as a value or a list, and runs all combinations. All share these
keyword arguments:

reps : int
    Replicates per setting.
seed : int, optional
    A replicate's random numbers depend on this, its setting and its number alone. By default one
    is drawn, or taken from the checkpoint; the result records it.
workers : int, optional
    Local processes. By default ``pg.get_threads()``, started once the study has run for a second.
executor : concurrent.futures.Executor, dask.distributed.Client or str, optional
    Where to run instead. A string is the address of a Dask scheduler.
checkpoint : path, optional
    A file that keeps the finished work. Repeating the call resumes from it.
progress : bool, optional
    Whether to show a progress bar. By default, in terminals and notebooks only.
"""

from pygeesel.studies.catalogue import presets, run
from pygeesel.studies.result import Study
from pygeesel.studies.robust_design import robust_coverage
from pygeesel.studies.rsq_design import rsq_curves
from pygeesel.studies.selection_design import selection
from pygeesel.studies.spatial_design import spatial_coverage

__all__ = [
    "Study",
    "presets",
    "robust_coverage",
    "rsq_curves",
    "run",
    "selection",
    "spatial_coverage",
]
