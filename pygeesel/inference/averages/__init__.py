"""Average predictions, comparisons and slopes, as the marginaleffects package defines them."""

from pygeesel.inference.averages.api import avg_comparisons, avg_predictions, avg_slopes
from pygeesel.inference.averages.result import AverageEffects

__all__ = ["AverageEffects", "avg_comparisons", "avg_predictions", "avg_slopes"]
