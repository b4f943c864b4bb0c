"""A study's finished work, and the JSON file that stores it."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pygeesel.errors import DataError, warn
from pygeesel.io.atomic import write_atomic
from pygeesel.studies.batch import software
from pygeesel.studies.scenario import Scenario
from pygeesel.studies.tally import Tally

FORMAT = "pygeesel study checkpoint"
FORMAT_VERSION = 1
_WAY_OUT = "It was left untouched. Name another file, or delete this one to start again."


@dataclass(frozen=True)
class Ledger:
    """What a study is, and for each setting the pieces of it that are finished."""

    scenarios: list[Scenario]
    reps: int
    seed: int
    pieces: list[tuple[Tally, ...]]

    @property
    def finished(self) -> int:
        """Replicates finished, over all settings."""
        return sum(piece.reps for pieces in self.pieces for piece in pieces)


def write_checkpoint(path: Path, ledger: Ledger) -> None:
    """Replace the file in one step, so that a kill leaves either the old or the new one."""
    study = {
        "design": ledger.scenarios[0].design,
        "reps": ledger.reps,
        "seed": str(ledger.seed),  # Many JSON readers round large integers.
        "software": software(),
        "settings": [scenario.fields() for scenario in ledger.scenarios],
        "finished": [[_stored(piece) for piece in pieces] for pieces in ledger.pieces],
    }
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _checksum(study)}
    write_atomic(path, json.dumps({**header, "study": study}) + "\n")


def read_checkpoint(path: Path, scenarios: list[Scenario], reps: int, seed: int | None) -> Ledger:
    """Load the file, which must hold this very study. With no seed, the stored one is taken."""
    study = _verified_study(path)
    try:
        difference = _difference(study, scenarios, reps, seed)
        pieces = [tuple(map(_restored, stored)) for stored in study["finished"]]
        ledger = Ledger(scenarios, reps, int(study["seed"]), pieces)
        written_by = dict(study["software"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise _refusal(path, "is damaged: part of it is missing") from error
    if difference:
        raise _refusal(path, f"belongs to another study: {difference}")
    if len(pieces) != len(scenarios) or not all(_in_order(p, reps) for p in pieces):
        raise _refusal(path, "is damaged: its replicate numbers do not add up")
    if written_by != software() and 0 < ledger.finished < reps * len(scenarios):
        versions = " and ".join(f"{name} {version}" for name, version in written_by.items())
        warn(
            f"The checkpoint {path} was written with {versions}. The study goes on with the "
            "installed versions, so its table may differ from that of an unbroken run."
        )
    return ledger


def _verified_study(path: Path) -> Any:
    if not path.is_file():
        raise _refusal(path, "is not a file")
    try:
        with path.open("rb") as file:
            # The path may name a large data file by mistake.
            opening = file.read(200)
            content = json.loads(opening + file.read()) if FORMAT.encode() in opening else None
    except OSError as error:
        raise _refusal(path, f"cannot be read: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise _refusal(path, "is damaged: it is not valid JSON") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise _refusal(path, "is damaged, or is not a study checkpoint")
    if (version := content.get("format_version")) != FORMAT_VERSION:
        raise DataError(
            f"The checkpoint {path} has format version {version!r}, and this pygeesel reads "
            f"version {FORMAT_VERSION}. It was left untouched. Upgrade, or name another file."
        )
    if content.get("sha256") != _checksum(content.get("study")):
        raise _refusal(path, "is damaged: its checksum does not match")
    return content["study"]


def _difference(study: Any, scenarios: list[Scenario], reps: int, seed: int | None) -> str | None:
    pairs = [("design", study["design"], scenarios[0].design), ("reps", study["reps"], reps)]
    if seed is not None:
        pairs.append(("seed", int(study["seed"]), seed))
    pairs.append(("the number of settings", len(study["settings"]), len(scenarios)))
    for stored, scenario in zip(study["settings"], scenarios, strict=False):
        asked = json.loads(json.dumps(scenario.fields()))
        pairs += [(name, stored.get(name), asked.get(name)) for name in asked | stored]
    for name, there, here in pairs:
        if there != here:
            return f"{name} is {there!r} there and {here!r} here"
    return None


def _in_order(pieces: tuple[Tally, ...], reps: int) -> bool:
    edges = [0, *(edge for piece in pieces for edge in (piece.start, piece.stop)), reps]
    return edges == sorted(edges)


def _stored(tally: Tally) -> dict[str, Any]:
    sums = {name: getattr(tally, name).tolist() for name in ("count", "total", "squares")}
    return {"start": tally.start, "stop": tally.stop, **sums, "failures": tally.failures}


def _restored(stored: Any) -> Tally:
    return Tally(
        int(stored["start"]),
        int(stored["stop"]),
        np.array(stored["count"], dtype=np.int64),
        np.array(stored["total"], dtype=np.float64),
        np.array(stored["squares"], dtype=np.float64),
        dict(stored["failures"]),
    )


def _checksum(study: object) -> str:
    text = json.dumps(study, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _refusal(path: Path, fault: str) -> DataError:
    return DataError(f"The checkpoint {path} {fault}. {_WAY_OUT}")
