"""Compare a design with the one that live R builds."""

import warnings

import numpy as np
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.formula import build_design

_SETUP = """
library(splines)
ours <- function(text, ...) tryCatch({
    frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE, na.action = na.omit)
    x <- model.matrix(attr(frame, "terms"), frame, ...)
    list(names = as.list(colnames(x)), x = x, assign = attr(x, "assign"),
         rows = match(rownames(frame), rownames(d)) - 1, offset = model.offset(frame),
         formula = gsub(" +", " ", deparse1(as.formula(text))))
}, error = function(e) conditionMessage(e))
ahead <- function(text) {
    frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE)
    terms <- delete.response(attr(frame, "terms"))
    model.matrix(terms, model.frame(terms, new, xlev = .getXlevels(terms, frame)))
}
"""


def load(r, data):
    r.run(_SETUP, d=data)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        return function(*arguments, **options)


def assert_same(design, expected):
    assert not isinstance(expected, str), f"R refuses {design.spec.formula}: {expected}"
    where = design.spec.formula
    assert list(design.names) == expected["names"], where
    assert design.rows.tolist() == np.atleast_1d(expected["rows"]).tolist(), where
    assert design.assign.tolist() == np.atleast_1d(expected["assign"]).tolist(), where
    assert_allclose(design.x, expected["x"], rtol=1e-10, atol=1e-11, err_msg=where)
    if expected["offset"] is None:
        assert design.offset is None, where
    else:
        assert_allclose(design.offset, expected["offset"], rtol=1e-12, err_msg=where)


def assert_equals_r(r, formula, data):
    assert_same(quietly(build_design, formula, data), r("ours(f)", f=formula))
