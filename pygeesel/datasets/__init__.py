"""The data set that ships with pygeesel."""

from pygeesel.datasets.thall_vail import epilepsy

__all__ = ["epilepsy"]
