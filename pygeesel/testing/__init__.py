"""Check a fit against R, with ``Rscript`` or with a record of its answers."""

from pygeesel.testing.api import assert_matches_r, compare_with_r
from pygeesel.testing.comparison import RComparison
from pygeesel.testing.running import RError

__all__ = ["RComparison", "RError", "assert_matches_r", "compare_with_r"]
