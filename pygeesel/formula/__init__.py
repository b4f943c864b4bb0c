"""R's formula language: from a formula and a data frame to a design matrix."""

from pygeesel.formula.build import build_design
from pygeesel.formula.design import Column, Design, DesignSpec, NewDesign, Response
from pygeesel.formula.hypothesis import parse_linear_hypothesis
from pygeesel.formula.matrix import ModelMatrix, model_matrix

__all__ = [
    "Column",
    "Design",
    "DesignSpec",
    "ModelMatrix",
    "NewDesign",
    "Response",
    "build_design",
    "model_matrix",
    "parse_linear_hypothesis",
]
