"""A model's terms: ``add1``, tests of types II and III, ``step`` and ``vif``."""

from pygeesel.inference.building.inflation import vif
from pygeesel.inference.building.stepwise import step, stepAIC

__all__ = ["step", "stepAIC", "vif"]
