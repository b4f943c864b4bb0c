"""Write dropout.csv: a simulated trial in three centres, whose patients drop out."""

import numpy as np
import pandas as pd

import pygeesel as pg

rng, weeks, count = np.random.default_rng(7), np.array([1, 2, 6, 12]), 120
active = np.arange(count) % 2
chance = 1 / (1 + np.exp(0.6 - 0.4 * np.outer(active, np.log(weeks))))
lags = np.abs(np.subtract.outer(range(4), range(4)))
relief = pg.simulate.binary(chance, corr=0.4**lags, size=count, seed=rng)
attended = np.arange(4) < rng.choice([2, 3, 4], count, p=[0.15, 0.15, 0.7])[:, None]
visits = pd.DataFrame(
    {
        "centre": np.repeat(["Graz", "Lyon", "Turku"], 160),
        "patient": np.arange(count).repeat(4) % 40 + 1,
        "arm": np.where(active, "active", "placebo").repeat(4),
        "age": rng.integers(25, 70, count).repeat(4),
        "week": np.tile(weeks, count),
        "relief": np.where(attended, np.where(relief, "yes", "no"), "NA").ravel(),
    }
)
visits.sort_values("week", kind="stable").to_csv("dropout.csv", index=False)
