"""Reading users' data files, and writing output safely."""

from pygeesel.io.reading import read_data

__all__ = ["read_data"]
