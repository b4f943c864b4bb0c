"""The model calls in the examples of R's installed packages, ported by the manual's rules."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import pygeesel as pg
from tests.traps.fitters import said

# An R value as lists that say what it is, since LiveR drops classes, levels and column names.
_DESCRIBE = """describe <- function(x) {
    if (is.list(x)) list(kind = if (is.data.frame(x)) "frame" else "list",
                         names = as.list(names(x)), items = lapply(unname(as.list(x)), describe))
    else if (is.factor(x)) list(kind = "factor", codes = as.integer(x), levels = as.list(levels(x)),
                                ordered = is.ordered(x))
    else list(kind = "plain", values = x, columns = as.list(colnames(x)))
}"""


def fetch(r, code):
    """Return the value of R code as a Python user would hold it."""
    return _value(r(f"{_DESCRIBE}; describe({code})"))


def _value(x):
    if x["kind"] == "factor":
        codes = np.nan_to_num(x["codes"]).astype(int) - 1
        return pd.Categorical.from_codes(codes, x["levels"], x["ordered"])
    if x["kind"] == "plain":
        return pd.DataFrame(x["values"], columns=x["columns"]) if x["columns"] else x["values"]
    items = dict(zip(x["names"], map(_value, x["items"]), strict=True))
    return pd.DataFrame(items) if x["kind"] == "frame" else items


def _ported(given):
    arguments = {name.replace(".", "_"): value for name, value in given.items()}
    arguments |= arguments.pop("control", {})
    if arguments.get("na_action") == "na.omit":
        del arguments["na_action"]
    return arguments


@dataclass(frozen=True)
class Example:
    """One call. ``changes`` are the arguments of the ``update`` of ``parent`` that made it."""

    number: int
    label: str
    function: str
    arguments: dict
    positional: list
    r_error: str | None
    parent: "Example | None"
    changes: dict

    def restore(self, r):
        """Put the call's variables, its ``record`` and its ``fit`` into R."""
        r.run(f"""record <- records[[{self.number}]]; list2env(record$workspace, environment())
                  fit <- record$fit""")

    def port(self, **changes):
        """Return pygeesel's fit and its warnings."""
        named = self.arguments | changes
        leading = [named.pop(name) for name in self.positional]
        return said(getattr(pg, self.function), *leading, **named)

    def port_as_update(self):
        changes = dict(self.changes)
        formula = [changes.pop("formula_")] if "formula_" in changes else []
        return said(self.parent.port()[0].update, *formula, **changes)[0]


def recorded(r, folder, package, *functions):
    """Run a package's examples and vignettes, and return each distinct call of the functions."""
    r.run(
        """log <- system2(file.path(R.home("bin"), "Rscript"), shQuote(c(script, file, arguments)),
                          stdout = TRUE, stderr = TRUE)
           if (!is.null(attr(log, "status"))) stop(paste(tail(log), collapse = "\\n"))
           records <- readRDS(file); unlink(file)""",
        script=str(Path(__file__).with_suffix(".R")),
        file=str(folder / "calls.rds"),
        arguments=[package, *functions],
    )
    examples = []
    for number in range(1, r("length(records)") + 1):
        r.run(f"record <- records[[{number}]]")
        arguments = _ported(fetch(r, "record$given"))
        if env := fetch(r, "record$env"):
            arguments["env"] = env
        # A pandas column cannot carry what contrasts(x) <- m stores in a factor.
        stored = """Filter(length, lapply(c(record$given$data, record$env), attr, "contrasts"))"""
        if contrasts := fetch(r, stored):
            arguments["contrasts"] = contrasts | arguments.get("contrasts", {})
        parent = r("record$update$of")
        examples.append(
            Example(
                number,
                label=r("paste0(record$page, ': ', substr(deparse1(record$call), 1, 200))"),
                function=r("record$name").replace(".", "_"),
                arguments=arguments,
                positional=r("record$positional"),
                r_error=r("if (inherits(record$fit, 'error')) conditionMessage(record$fit)"),
                parent=examples[int(parent) - 1] if parent else None,
                changes=_ported(fetch(r, "as.list(record$update$given)")),
            )
        )
    return examples
