"""R's answers, and the R code that hands them over."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.inference.rscript import Script
from pygeesel.inference.rscript.differences import BY_ROW

ANSWERS_FILE = "answers.txt"
_MOST_ROWS = 100

# Text goes as the hexadecimal of its bytes, so that no name can break a line.
_HAND_OVER = f"""
local({{
  hex <- function(x) vapply(enc2utf8(x), function(s) paste(charToRaw(s), collapse = ""), "")
  line <- function(key, values) paste(c(key, values), collapse = "\\t")
  versions <- vapply(c({{packages}}), function(p) as.character(packageVersion(p)), "")
  numbers <- function(key) line(key, sprintf("%.17g", as.double(results[[key]])))
  writeLines(c(line("versions", paste(names(versions), versions)),
               line("terms", hex(as.character(names(results$coefficients)))),
               vapply(names(results), numbers, ""), "end"), file.path(folder, "{ANSWERS_FILE}"))
}})
"""


@dataclass(frozen=True)
class Answers:
    """``values`` has each quantity as a flat array. ``versions`` are of R and its packages."""

    terms: list[str]
    values: dict[str, Floats]
    versions: dict[str, str]


def spread_rows(count: int) -> Indices:
    """Choose the rows whose values are compared, so that a record stays small."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    return np.arange(_MOST_ROWS) * (count - 1) // (_MOST_ROWS - 1)


def hand_over(script: Script) -> str:
    """Return the code that follows the script, and writes its results to a file."""
    return _HAND_OVER.replace("{packages}", ", ".join(f'"{p}"' for p in ("base", *script.packages)))


def read_answers(folder: Path) -> Answers | None:
    """Return what R handed over, or None if it did not get to the end."""
    try:
        lines = [line.split("\t") for line in (folder / ANSWERS_FILE).read_text().splitlines()]
        (_, *versions), (_, *terms), *numbers, (end,) = lines
        values = {
            key: np.array([np.nan if word == "NA" else float(word) for word in words])
            for key, *words in numbers
        }
        names = [bytes.fromhex(term).decode(errors="replace") for term in terms]
    except (OSError, ValueError):
        return None
    for key in values.keys() & BY_ROW:
        values[key] = values[key][spread_rows(len(values[key]))]
    known = {"R" if name == "base" else name: number for name, number in map(str.split, versions)}
    return Answers(names, values, known) if end == "end" else None
