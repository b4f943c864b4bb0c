"""What all fits share: the response's coding, Wald tests, intervals, prediction and tidy tables."""

from pygeesel.inference.call import Call
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.fit import Fit
from pygeesel.inference.outcome import Outcome, prepare_outcome

__all__ = ["Call", "Covariance", "Fit", "Outcome", "prepare_outcome"]
