"""What every kind of model shares after its solver: estimates, tests, cautions and tables."""

from pygeesel.inference.fit import Fit

__all__ = ["Fit"]
