"""Errors that are about partitions alone: the same call would work on the collected frame."""

from pygeesel.errors import DataError, FormulaError, PygeeselError

WAY_OUT = "Make it a column of the Dask frame first, or fit in memory with data.compute()."


class Refusal(PygeeselError):
    """A fit answers this by collecting the rows."""


class RefusedData(Refusal, DataError):
    """A column or an argument cannot be taken by partitions."""


class RefusedFormula(Refusal, FormulaError):
    """An expression cannot be evaluated by partitions."""
