"""A design with closed-form answers, importable by worker processes."""

import os
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import pygeesel as pg
from pygeesel.runtime import run_chunks
from pygeesel.studies.runner import run_study
from pygeesel.studies.scenario import Scenario
from pygeesel.studies.settings import grid


@dataclass(frozen=True)
class Toy(Scenario):
    """One draw from N(centre, 1), and whether it is positive."""

    design = "toy"
    title = "A normal draw"
    unseeded = ("pause",)

    centre: float = 0.0
    failure_rate: float = 0.0
    pause: float = 0.0

    @property
    def batch_size(self):
        return 7

    def columns(self):
        return {"centre": self.centre}

    def prepare(self, rng):
        if self.centre > 1e12:
            raise pg.DataError("The centre is too far out.")
        return self.replicate

    def replicate(self, rng):
        draw = rng.normal(self.centre)
        if self.pause:
            time.sleep(self.pause)
        if rng.random() < self.failure_rate:
            raise pg.FitError("The toy fit failed.")
        return [draw, draw > 0]

    def rows(self, tally):
        return [
            {"quantity": name, "mean": tally.mean[i], "sd": tally.sd[i], "mc_se": tally.mc_se[i]}
            for i, name in enumerate(["draw", "positive"])
        ]

    @classmethod
    def plot(cls, table):
        return table


@dataclass(frozen=True)
class Witness(Toy):
    """Leaves a file named after each process that runs it."""

    unseeded = ("pause", "folder")
    folder: str = ""

    def replicate(self, rng):
        Path(self.folder, str(os.getpid())).touch()
        return super().replicate(rng)


@dataclass(frozen=True)
class ThreadCounts(Toy):
    def replicate(self, rng):
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        threads = set()
        run_chunks(lambda chunk: (threads.add(threading.get_ident()), time.sleep(0.001)), 4)
        return [len(threads), max(blas, default=1)]


@dataclass(frozen=True)
class Fatal(Toy):
    def replicate(self, rng):
        os._exit(3)


@dataclass(frozen=True)
class Faulty(Toy):
    def replicate(self, rng):
        return np.zeros(2)[5]


def toy_study(centre=(0.0, 1.0), failure_rate=0.1, pause=0.0, reps=100, seed=5, **options):
    settings = grid(centre=centre, failure_rate=failure_rate, pause=pause)
    return run_study([Toy(**setting) for setting in settings], reps=reps, seed=seed, **options)
