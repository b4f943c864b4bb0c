"""A live R session for the tests, through rpy2, with plain Python values on both sides."""

import os

import numpy as np
import pandas as pd

# rpy2 puts the system's library folder on LD_LIBRARY_PATH, where a child Python may then find
# another build's libpython.
_library_path = os.environ.get("LD_LIBRARY_PATH")
try:
    from rpy2 import rinterface, robjects
finally:
    os.environ.pop("LD_LIBRARY_PATH", None)
    if _library_path is not None:
        os.environ["LD_LIBRARY_PATH"] = _library_path


def to_r(value):
    if value is None:
        return robjects.NULL
    if isinstance(value, pd.DataFrame):
        columns = robjects.r["list"](*(to_r(value[name]) for name in value))
        columns = robjects.r["setNames"](columns, robjects.StrVector(list(value.columns)))
        return robjects.r["list2DF"](columns)
    if isinstance(value, dict):
        return robjects.ListVector({name: to_r(item) for name, item in value.items()})
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = pd.Categorical(value)
        return robjects.r["factor"](
            robjects.IntVector(value.codes.tolist()),
            levels=robjects.IntVector(range(len(value.categories))),
            labels=robjects.StrVector([str(level) for level in value.categories]),
            ordered=bool(value.ordered),
        )
    array = np.asarray(value)
    vector = _vector(array.ravel(order="F"))
    if array.ndim > 1:
        return robjects.r["array"](vector, dim=robjects.IntVector(array.shape))
    return vector


def _vector(values):
    items, missing = values.tolist(), pd.isna(values)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind == "boolean":
        make, absent = robjects.BoolVector, robjects.NA_Logical
    elif kind == "string":
        make, absent = robjects.StrVector, robjects.NA_Character
    elif kind == "integer" and np.abs(values[~missing]).max(initial=0) < 2**31:
        make, absent = robjects.IntVector, robjects.NA_Integer
    else:
        make, absent = robjects.FloatVector, robjects.NA_Real
    for position in np.flatnonzero(missing):
        items[position] = absent
    return make(items)


def from_r(value):
    """Numbers become arrays, text a list, a named list a dict; length one becomes a scalar."""
    kind = value.typeof
    if kind == rinterface.RTYPES.NILSXP:
        return None
    if kind == rinterface.RTYPES.VECSXP:
        items = [from_r(item) for item in value]
        names = from_r(robjects.r("function(x) as.list(names(x))")(value)) if _named(value) else []
        return dict(zip(names, items, strict=True)) if names else items
    if kind == rinterface.RTYPES.STRSXP or "factor" in value.rclass:
        text = robjects.r["as.character"](value)
        items = [None if item is robjects.NA_Character else item for item in text]
        return items[0] if len(items) == 1 else items
    if kind not in (rinterface.RTYPES.REALSXP, rinterface.RTYPES.INTSXP, rinterface.RTYPES.LGLSXP):
        return None  # A function, call or environment.
    array = np.array(robjects.r["as.double"](value), dtype=float)
    if kind != rinterface.RTYPES.REALSXP and not np.isnan(array).any():
        array = array.astype(int if kind == rinterface.RTYPES.INTSXP else bool)
    if "dim" in value.list_attrs():
        return array.reshape(tuple(value.do_slot("dim")), order="F")
    return array.item() if array.size == 1 else array


def _named(value):
    return "names" in value.list_attrs()


class LiveR:
    """``r("code", x=...)`` assigns the values, runs the code and returns its last value.

    Names stay assigned for the rest of the test. R's warnings, messages and printing are dropped.
    """

    error = rinterface.embedded.RRuntimeError

    def __init__(self):
        self._environment = robjects.r["new.env"](parent=robjects.globalenv)

    def __call__(self, code, **values):
        return from_r(self._run(code, values).rx2("value"))

    def run(self, code, **values):
        """Run the code without converting its value, which for a fitted model is slow."""
        self._run(code, values)

    def lines(self, code, **values):
        """Return the lines that the code prints."""
        return list(self._run(code, values).rx2("printed"))

    def _run(self, code, values):
        for name, value in values.items():
            self._environment[name] = to_r(value)
        return _evaluate(code, self._environment)


_evaluate = robjects.r("""
    invisible(Sys.setlocale("LC_COLLATE", "en_US.UTF-8"))
    options(width = 80, useFancyQuotes = TRUE)
    function(code, environment) {
        printed <- capture.output(value <- suppressWarnings(suppressMessages(
            eval(parse(text = code, encoding = "UTF-8"), environment))))
        list(value = value, printed = printed)
    }
""")
