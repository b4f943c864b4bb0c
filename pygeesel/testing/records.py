"""Keep R's answers in a JSON file, so that the check can be repeated without R."""

import json
import math
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pygeesel import __version__
from pygeesel.errors import DataError
from pygeesel.inference.rscript import Script
from pygeesel.inference.rscript.inputs import hash_of
from pygeesel.io.atomic import write_atomic
from pygeesel.testing.answers import Answers

FORMAT = "pygeesel R record"
FORMAT_VERSION = 1
_AGAIN = "To record R's answers again, delete the file and repeat the check where R is installed."


def write_record(path: Path, script: Script, answers: Answers) -> None:
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "pygeesel_version": __version__,
        "r_versions": answers.versions,
        "hashes": dict(script.hashes),
        "terms": answers.terms,
        # JSON has no NaN or infinity, so they are written as text.
        "values": {
            name: [value if math.isfinite(value) else str(value) for value in values.tolist()]
            for name, values in answers.values.items()
        },
    }
    write_atomic(path, json.dumps(content | {"checksum": _checksum(content)}, indent=1) + "\n")


def read_record(path: Path, script: Script) -> Answers:
    """Return the answers, if the record is whole and is of this very fit."""

    def refuse(problem: str, way_out: str = _AGAIN) -> NoReturn:
        raise DataError(f"The record {path} {problem}. {way_out}") from None

    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        refuse(f"cannot be read: {error.strerror or error}", "Give the name of a JSON file.")
    except (ValueError, RecursionError):
        refuse("is damaged, or is another kind of file", f"Check the name. {_AGAIN}")
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        refuse("is not a record of R's answers", "Give another name.")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        refuse(f"has the newer format {version}", f"Upgrade pygeesel. {_AGAIN}")
    try:
        if content.pop("checksum") != _checksum(content):
            refuse("is damaged or was edited", f"Restore it. {_AGAIN}")
        changed = [
            name for name, value in script.hashes.items() if content["hashes"][name] != value
        ]
        values = {name: np.array(list(map(float, v))) for name, v in content["values"].items()}
        answers = Answers(list(content["terms"]), values, dict(content["r_versions"]))
    except (KeyError, TypeError, ValueError, AttributeError):
        refuse("is damaged or was edited", f"Restore it. {_AGAIN}")
    if changed:
        refuse(f"is stale: the {' and the '.join(changed)} changed since it was made")
    if lacking := [name for name in script.quantities if name not in values]:
        refuse(f"is stale: it lacks R's {lacking[0]}")
    return answers


def _checksum(content: dict[str, Any]) -> str:
    """A formatter may write 2.0 as 2, so numbers count by their value."""
    return hash_of(json.loads(json.dumps(content), parse_int=float))
