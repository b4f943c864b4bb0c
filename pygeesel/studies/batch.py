"""Run a range of one setting's replicates: the task that every kind of worker receives."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

import pygeesel
from pygeesel.errors import FitError, PygeeselError
from pygeesel.runtime import serial_blas, serial_kernels
from pygeesel.studies.scenario import Replicate, Scenario
from pygeesel.studies.tally import Tally


def software() -> dict[str, str]:
    """The versions on which a replicate's numbers depend most."""
    return {"pygeesel": pygeesel.__version__, "numpy": np.__version__}


def shared_rng(scenario: Scenario, seed: int) -> np.random.Generator:
    """The generator for what a setting's replicates have in common."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=scenario.stream()))


@dataclass(frozen=True)
class Batch:
    """Replicates ``start`` to ``stop - 1`` of the study's setting number ``setting``."""

    scenario: Scenario
    setting: int
    seed: int
    start: int
    stop: int
    version: str = pygeesel.__version__


def run_batch(batch: Batch) -> Tally:
    """Run the replicates on one thread, each from its own seed."""
    if batch.version != pygeesel.__version__:
        raise FitError(
            f"A worker has pygeesel {pygeesel.__version__}, but the study was started with "
            f"{batch.version}. Install the same version on every worker."
        )
    stream = batch.scenario.stream()
    values, reasons = [], []
    # Overflow and the like leave non-finite numbers, which the tally counts as unavailable.
    with serial_kernels(), serial_blas(), np.errstate(all="ignore"):
        replicate = prepared(batch.scenario, batch.seed)
        for number in range(batch.start, batch.stop):
            seed = np.random.SeedSequence(batch.seed, spawn_key=(*stream, number))
            try:
                values.append(np.array(replicate(np.random.default_rng(seed)), dtype=np.float64))
            except (PygeeselError, np.linalg.LinAlgError) as error:
                reasons.append(str(error))
        return Tally.of(batch.start, batch.stop, values, reasons)


@functools.lru_cache(maxsize=2)
def prepared(scenario: Scenario, seed: int) -> Replicate:
    """The setting's replicate function. Batches arrive setting by setting, so few are kept."""
    return scenario.prepare(shared_rng(scenario, seed))
