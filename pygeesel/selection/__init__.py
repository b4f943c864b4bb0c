"""Criteria for a GEE's working correlation, and the choice among candidates."""

from pygeesel.selection.api import select_corstr
from pygeesel.selection.empirical import el_test
from pygeesel.selection.geepack_qic import QIC
from pygeesel.selection.result import Selection
from pygeesel.selection.single_fit import criteria, qic

__all__ = ["QIC", "Selection", "criteria", "el_test", "qic", "select_corstr"]
