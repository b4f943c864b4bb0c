"""What a Monte Carlo design gives the runner: one class, with an instance per setting."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.errors import PygeeselError
from pygeesel.report.figures import Figure

if TYPE_CHECKING:
    import pandas as pd

    from pygeesel.studies.tally import Tally

Replicate = Callable[[np.random.Generator], ArrayLike]
Outcome = ArrayLike | str  # A replicate's numbers, or why it failed.
Replicates = Callable[[list[np.random.Generator]], list[Outcome]]
_T = TypeVar("_T")
_U = TypeVar("_U")


def attempt(step: Callable[[_T], _U], given: _T | str) -> _U | str:
    """The result of a replicate's next step, or why it or an earlier one failed."""
    try:
        return given if isinstance(given, str) else step(given)
    except (PygeeselError, np.linalg.LinAlgError) as error:
        return str(error)


class Scenario(ABC):
    """One setting of a design.

    A subclass is a frozen dataclass. Its fields hold JSON values (tuples for lists) in one
    canonical spelling, because they name the setting in checkpoints and choose its seeds.
    """

    design: ClassVar[str]
    title: ClassVar[str]
    # Fields that change only the analysis. Settings that differ in these see the same samples.
    unseeded: ClassVar[tuple[str, ...]] = ()
    # Fields that are left out at their default. A new one then changes no seed or checkpoint.
    optional: ClassVar[tuple[str, ...]] = ()

    @property
    def batch_size(self) -> int:
        """Replicates per task: enough for 0.05 to 1 s of work, and fixed by the fields alone."""
        return 100

    def check(self, rng: np.random.Generator) -> None:
        """Raise DataError if the setting is impossible. Runs for all settings before any work."""
        self.prepare_batch(rng)

    def prepare(self, rng: np.random.Generator) -> Replicate:
        """Do the work that replicates share, and return the function that runs one.

        ``rng`` is for what stays fixed across replicates, such as sites; ``check`` gets the same
        stream. The function returns numbers in a fixed shape, NaN where one is unavailable. It
        fails the whole replicate by raising a PygeeselError, whose message is counted. A design
        defines either this or ``prepare_batch``.
        """
        raise NotImplementedError

    def prepare_batch(self, rng: np.random.Generator) -> Replicates:
        """Return the function that runs several replicates; by default, one after another."""
        replicate = self.prepare(rng)
        return lambda rngs: [attempt(lambda own: np.array(replicate(own)), own) for own in rngs]

    @abstractmethod
    def rows(self, tally: Tally) -> list[dict[str, Any]]:
        """Turn the averages of the replicates' numbers into rows of the table.

        Not called when all replicates failed. The runner adds the columns of ``columns`` and the
        counts ``reps`` and ``failed``, except where a row has its own.
        """

    def partial_failures(self, tally: Tally) -> dict[str, int]:
        """Counts, by reason, of replicates that gave only some of their numbers."""
        return {}

    def columns(self) -> dict[str, Any]:
        """The leading columns of this setting's rows: the fields that apply to it."""
        return {name: value for name, value in self.fields().items() if value is not None}

    @classmethod
    def digest(cls, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        """The captioned tables that printing the study shows. A named index is printed."""
        return [("", table)]

    @classmethod
    @abstractmethod
    def plot(cls, table: pd.DataFrame) -> Figure:
        """Draw rows of the table."""

    def fields(self) -> dict[str, Any]:
        """The setting by name."""
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        unset = [name for name in self.optional if getattr(self, name) == getattr(type(self), name)]
        return {name: getattr(self, name) for name in names if name not in unset}

    def label(self) -> str:
        """The setting as it appears in messages."""
        return ", ".join(f"{name}={value!r}" for name, value in self.columns().items())

    def stream(self) -> tuple[int, ...]:
        """Four 32-bit words that set this setting's random numbers apart from all others'."""
        seeded = {k: v for k, v in self.fields().items() if k not in self.unseeded}
        digest = hashlib.sha256(json.dumps([self.design, seeded], sort_keys=True).encode()).digest()
        return tuple(int.from_bytes(digest[i : i + 4], "little") for i in range(0, 16, 4))


@dataclasses.dataclass(frozen=True)
class Preset:
    """A paper's study: a design's public function and the arguments that give its settings."""

    description: str
    function: Callable[..., Any]
    arguments: Mapping[str, Any]
