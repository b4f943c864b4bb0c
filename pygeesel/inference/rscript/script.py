"""An R script as it is written, and when it is done."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel.inference.analysis import Analysis
from pygeesel.inference.call import Call
from pygeesel.inference.rscript.differences import Difference
from pygeesel.inference.rscript.inputs import Inputs
from pygeesel.inference.rscript.rds import Value
from pygeesel.inference.rscript.syntax import r_family, r_string

DATA_FILE = "data.rds"
TOLERANCE = 1e-6

_OPENING = f"""\
# Read text as UTF-8 and sort it as in en_US, whatever this computer's language.
for (locale in c(".UTF-8", "C.UTF-8", "en_US.UTF-8")) for (part in c("LC_CTYPE", "LC_COLLATE"))
  suppressWarnings(Sys.setlocale(part, locale))
if (capabilities("ICU")) icuSetCollate(locale = "en_US")

# The data lie beside this script or, in an R session, in the working directory.
script <- gsub("~+~", " ", grep("^--file=", commandArgs(), value = TRUE), fixed = TRUE)
folder <- dirname(c(sub("^--file=", "", script), ".")[1])
{{inputs}} <- readRDS(file.path(folder, "{DATA_FILE}"))
d <- {{inputs}}$data"""


@dataclass(frozen=True)
class Script:
    """A script, and the ``values`` of its data file.

    It leaves the ``quantities`` in a list named ``results``. They are to agree with the fit's
    within ``tolerance``. ``hashes`` identify the data and the call.
    """

    text: str
    values: Mapping[str, Value]
    function: str
    packages: tuple[str, ...]
    quantities: tuple[str, ...]
    differences: tuple[Difference, ...]
    tolerance: float
    hashes: Mapping[str, str]


class Draft:
    """A script in the making. It starts with the arguments that every fitting function has."""

    def __init__(self, analysis: Analysis, call: Call) -> None:
        self.analysis: Any = analysis  # Each kind of model is defined in a higher layer.
        self.model, self.given = analysis.model, call.arguments
        self.inputs = inputs = Inputs(self.model.design, self.given.get("env"))
        self.lines = [f"model <- {inputs.formula(inputs.recipe.terms)}"]
        self.arguments = {
            "weights": inputs.numbers("weights", self.given.get("weights")),
            "subset": inputs.subset(self.given.get("subset")),
            "offset": inputs.numbers("offset", self.given.get("offset")),
            "contrasts": inputs.contrasts(self.given.get("contrasts")),
        }
        self.family = r_family(self.model.family)
        inputs.call |= {"function": call.function.__name__, "family": self.family}
        self.function, self.tolerance = "", TOLERANCE
        self.results: dict[str, str] = {}

    def setting(self, name: str, default: Any = None) -> Any:
        """Return an argument that is a word, a number or a few numbers, and note it in the call."""
        if name not in self.given:
            return default
        value = self.given[name]
        self.inputs.call[name] = (
            value if isinstance(value, str) else np.ravel(np.asarray(value, float)).tolist()
        )
        return value

    def use(self, function: str) -> str:
        """Name the R function that makes the fit, with its package."""
        self.function = function
        package, _, name = function.rpartition("::")
        self.inputs.packages |= {package} - {""}
        return name

    def allow(self, difference: Difference) -> None:
        self.inputs.differences.append(difference)

    def write(self, comment: str, *code: str) -> None:
        """Add a paragraph. The comment must hold no text of the user's."""
        self.lines += ["", *_comment(comment), *code]

    def done(self) -> Script:
        inputs, values = self.inputs, self.inputs.values
        found = tuple(dict.fromkeys(inputs.differences))
        attached = sorted(inputs.packages)
        packages = {*attached, *(p for p in ("MASS", "statmod") if f"{p}::" in self.family)}
        lines = _comment(
            f"This script refits a pygeesel model with R's {self.function}. "
            "Run it with Rscript, or source it from its own folder."
        )
        if found:
            lines += ["#", '# It allows for these entries of pygeesel\'s "Differences from R":']
        for difference in found:
            lines += _comment(f"- {difference.case}. {difference.remedy}", "#   ")
        lines += ["", *(f"library({package})" for package in attached), *[""] * bool(attached)]
        lines.append(_OPENING.format(inputs=inputs.name))
        if (zone := inputs.zone()) is not None:
            lines.append(f"Sys.setenv(TZ = {r_string(zone)})")
        entries = ",\n".join(f"  {r_string(name)} = {code}" for name, code in self.results.items())
        lines += ["", *self.lines, "", "# What pygeesel.testing.compare_with_r compares."]
        text = "\n".join([*lines, f"results <- list(\n{entries}\n)", ""])
        parts = self.function, tuple(sorted(packages)), tuple(self.results), found, self.tolerance
        return Script(text, values, *parts, inputs.hashes())


def _comment(text: str, indent: str = "# ") -> list[str]:
    return textwrap.wrap(text, 96, initial_indent="# ", subsequent_indent=indent)
