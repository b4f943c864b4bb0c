"""Run a range of one setting's replicates: the task that every kind of worker receives."""

import functools
from dataclasses import dataclass

import numpy as np

import pygeesel
from pygeesel.errors import FitError
from pygeesel.runtime import serial_blas, serial_kernels
from pygeesel.studies.scenario import Replicates, Scenario
from pygeesel.studies.tally import Tally


def software() -> dict[str, str]:
    """The versions on which a replicate's numbers depend most."""
    return {"pygeesel": pygeesel.__version__, "numpy": np.__version__}


def shared_rng(scenario: Scenario, seed: int) -> np.random.Generator:
    """The generator for what a setting's replicates have in common."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=scenario.stream()))


def replicate_rngs(scenario: Scenario, seed: int, numbers: range) -> list[np.random.Generator]:
    """A generator for each of these replicates, which depends on nothing else."""
    # The words that SeedSequence(seed, spawn_key=(*stream, number)) would assemble, which is slow.
    count = max(4, -(-int(seed).bit_length() // 32))
    own = np.frombuffer(int(seed).to_bytes(4 * count, "little"), "<u4")
    words = np.tile(np.array([*own, *scenario.stream(), 0], np.uint32), (len(numbers), 1))
    words[:, -1] = numbers
    return [np.random.Generator(np.random.PCG64(np.random.SeedSequence(row))) for row in words]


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
    rngs = replicate_rngs(batch.scenario, batch.seed, range(batch.start, batch.stop))
    # Overflow and the like leave non-finite numbers, which the tally counts as unavailable.
    with serial_kernels(), serial_blas(), np.errstate(all="ignore"):
        outcomes = prepared(batch.scenario, batch.seed)(rngs)
        values = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
        return Tally.of(batch.start, batch.stop, values, reasons)


@functools.lru_cache(maxsize=2)
def prepared(scenario: Scenario, seed: int) -> Replicates:
    """What runs the setting's replicates. Batches arrive setting by setting, so few are kept."""
    return scenario.prepare_batch(shared_rng(scenario, seed))
