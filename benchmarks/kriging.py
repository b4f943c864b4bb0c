"""How well ``fit.krige`` predicts the true local prevalence, and how often its intervals cover it.

These commands print the tables in docs/kriging.md:

    python -m benchmarks.kriging calibration [REPLICATES [SEED]]
    python -m benchmarks.kriging surveys FOLDER      (with gambia.csv and loaloa.csv)
    python -m benchmarks.kriging size

The surveys are drawn without pygeesel. Their villages gather round towns in a square of 440 km.
One covariate is smooth in space, one varies by village and one by person.
"""

import sys
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, logit, ndtr, ndtri

import pygeesel as pg
from benchmarks.surveys import FORMULA, conditional_logit, normal_field

HELD_OUT = 100


@dataclass(frozen=True)
class Design:
    """``spatial``, ``nugget`` and ``regional`` are variances on the scale of the link."""

    sites: int = 100
    towns: int = 12
    sizes: tuple[int, int] = (10, 400)
    prevalence: float = 0.25
    spatial: float = 0.18
    scale: float = 20.0
    nugget: float = 0.0
    regional: float = 0.0
    smooth: bool = False
    link: str = "probit"
    households: bool = False


DESIGNS = {
    "Exponential field": Design(),
    "With a nugget": Design(spatial=0.12, nugget=0.12),
    "Two scales": Design(spatial=0.12, scale=5, regional=0.08, nugget=0.04),
    "Smooth field": Design(smooth=True),
    "Nugget alone": Design(spatial=0, nugget=0.15),
    "Weak field": Design(spatial=0.02),
    "No dependence": Design(spatial=0),
    "Logit link, strong field": Design(link="logit", spatial=1.5, nugget=0.3),
    "Prevalence 2%": Design(prevalence=0.02, nugget=0.04),
    "Prevalence 2%, logit link": Design(prevalence=0.02, link="logit", spatial=0.8, nugget=0.2),
    "Prevalence 0.2%": Design(prevalence=0.002, nugget=0.04),
    "10 villages": Design(sites=10, nugget=0.05),
    "25 villages": Design(sites=25, nugget=0.05),
    "5 to 15 people a village": Design(sizes=(5, 15), nugget=0.05),
    "One person at each of 400 sites": Design(sites=400, sizes=(1, 1), spatial=0.5),
    "No towns": Design(towns=0, nugget=0.05),
    "1,000 villages": Design(sites=1000, towns=40, sizes=(10, 50), nugget=0.05, regional=0.05),
    "Households": Design(sites=60, sizes=(10, 200), spatial=0.12, nugget=0.12, households=True),
}


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Return two rows a village, with the ``truth``. The first ``design.sites`` are surveyed."""
    count = design.sites + HELD_OUT
    xy = rng.uniform(0, 440, (design.towns or count, 2))
    if design.towns:
        xy = xy[rng.integers(design.towns, size=count)] + rng.normal(0, 17, (count, 2))
    distance = cdist(xy, xy)

    def field(scale: float, smooth: bool = False) -> np.ndarray:
        return normal_field(rng, (1 + smooth * distance / scale) * np.exp(-distance / scale))

    effect = np.sqrt(design.spatial) * field(design.scale, design.smooth)
    effect += np.sqrt(design.regional) * field(150) + rng.normal(0, np.sqrt(design.nugget), count)
    people = np.exp(rng.uniform(*np.log(design.sizes), count)).round().astype(int)
    with_net, village = rng.binomial(people, 0.5), np.tile(np.arange(count), 2)
    rows = pd.DataFrame(xy[village], columns=["x", "y"]).assign(
        village=village,
        env=stats.zscore(field(40, smooth=True))[village],
        vil=rng.integers(0, 2, count)[village],
        net=np.repeat([0, 1], count),
        n=np.r_[people - with_net, with_net],
    )
    eta = logit(design.prevalence) + rows[["env", "vil", "net"]].to_numpy() @ [0.4, 0.3, -0.5]
    return rows.assign(truth=local_prevalence(design, expit(eta), effect[village]))


def local_prevalence(design: Design, marginal: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Add the effect on the scale of the link, so that the mean over the field is ``marginal``."""
    variance = design.spatial + design.nugget + design.regional
    if design.link == "probit":
        return ndtr(np.sqrt(1 + variance) * ndtri(marginal) + effect)
    return expit(conditional_logit(marginal, variance) + effect)


def observe(design: Design, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Test the people. Households of about five get their own positions, some 200 m apart."""
    if design.households:
        people = rows.loc[rows.index.repeat(rows["n"])]
        homes = np.maximum(people.groupby("village")["n"].transform("size") // 5, 1)
        home = pd.factorize(1000 * people["village"] + rng.integers(homes))[0]
        shift = rng.normal(0, 0.2, (home.max() + 1, 2))[home]
        rows = people.assign(x=people["x"] + shift[:, 0], y=people["y"] + shift[:, 1], n=1)
    return rows.assign(pos=rng.binomial(rows["n"], rows["truth"]))


def replicate(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Krige every village of one survey, surveyed or not."""
    rows = draw(design, rng)
    rows["new"] = rows["village"] >= design.sites
    fit = pg.spatial_logit(FORMULA, observe(design, rows[~rows["new"]], rng), se="sparse")
    rows = rows.join(fit.krige(rows, exceeds=design.prevalence))
    return rows.assign(
        marginal=fit.predict(rows, "response"),
        covered=rows["truth"].between(rows["conf.low"], rows["conf.high"]),
        above=rows["truth"] > design.prevalence,
    )


def calibration(reps: str = "200", seed: str = "1") -> None:
    print("| Design | Surveys | New villages | Surveyed | Error ratio | Surveys won |")
    print("|---" + "|--:" * 5 + "|")
    forecasts = []
    for number, (name, design) in enumerate(DESIGNS.items()):
        count = max(int(reps) // (5 if design.households or design.sites > 100 else 1), 2)
        tables = {}
        for rep in range(count):
            try:
                tables[rep] = replicate(design, np.random.default_rng([int(seed), number, rep]))
            except pg.FitError:
                continue
        rows = pd.concat(tables)
        new = rows[rows["new"]]
        errors = new[["prevalence", "marginal"]].sub(new["truth"], axis=0) ** 2
        errors = errors.groupby(level=0).mean()
        cells = [
            *(mean_and_error(100 * part["covered"]) for part in (new, rows[~rows["new"]])),
            f"{errors['prevalence'].sum() / errors['marginal'].sum():.2f}",
            f"{(errors['prevalence'] < errors['marginal']).mean():.0%}",
        ]
        print(f"| {name} | {len(tables)} | {' | '.join(cells)} |", flush=True)
        forecasts.append(new[["exceedance", "above"]])
    pooled = pd.concat(forecasts)
    bands = pd.cut(pooled["exceedance"], [0, 0.05, 0.2, 0.5, 0.8, 0.95, 1], include_lowest=True)
    print(pooled.groupby(bands, observed=True).mean().round(3))


def mean_and_error(values: pd.Series) -> str:
    """Villages of one survey are dependent, so the error comes from the surveys' means."""
    means = values.groupby(level=0).mean()
    return f"{means.mean():.1f} ({means.sem():.1f})"


def surveys(folder: str) -> None:
    gambia, loaloa = (pd.read_csv(Path(folder, f"{name}.csv")) for name in ("gambia", "loaloa"))
    gambia = gambia.assign(n=1, village=gambia.groupby(["x", "y"]).ngroup())
    loaloa = loaloa.assign(n=loaloa["NO_EXAM"], pos=loaloa["NO_INF"], village=loaloa.index)
    print("| Survey | Villages | Marginal error | Kriged error | Counts covered |")
    print("|---" + "|--:" * 4 + "|")
    terms = "age + netuse + treated + green + phc"
    cross_validate("Gambia", gambia, terms, coords=("x/1000", "y/1000"))
    degrees = {"coords": ("LONGITUDE", "LATITUDE"), "metric": "great_circle"}
    cross_validate("Loa loa", loaloa, "ELEVATION + MAX9901", **degrees)


def cross_validate(name: str, data: pd.DataFrame, terms: str, **options: object) -> None:
    """Hold out each tenth of the villages in turn, and predict their counts of cases."""
    rng, results = np.random.default_rng(1), []
    folds = rng.permutation(data["village"].max() + 1)[data["village"]] % 10
    for fold in range(10):
        fit = pg.spatial_logit(f"cbind(pos, n - pos) ~ {terms}", data[folds != fold], **options)
        held = data[folds == fold]
        held = held.join(fit.krige(held)).assign(marginal=fit.predict(held, "response"))
        for _, village in held.groupby("village"):
            people, cases = village["n"].to_numpy(), village["pos"].sum()
            # The truth is unknown, so binomial noise is added to what the interval implies.
            low, high = ndtri(village[["conf.low", "conf.high"]].to_numpy().T)
            deviates = rng.standard_normal((4000, 1)) / ndtri(0.975)
            counts = rng.binomial(people, ndtr((low + high + deviates * (high - low)) / 2)).sum(1)
            # Ties are split at random, or small counts would seem to be covered too often.
            below, tied = np.mean(counts < cases), np.mean(counts == cases)
            ranks = below + tied * np.linspace(0.005, 0.995, 100)
            errors = (people @ village[["marginal", "prevalence"]] - cases) / people.sum()
            results.append([*errors**2, np.mean(np.abs(ranks - 0.5) < 0.475)])
    marginal, kriged, covered = np.mean(results, axis=0)
    print(f"| {name} | {len(results)} | {marginal**0.5:.3f} | {kriged**0.5:.3f} | {covered:.1%} |")


def size() -> None:
    print("| Sites | First call | A million places | Peak memory | Covered |")
    print("|--:" * 5 + "|")
    for count in (200, 2000, 30_000):
        rng = np.random.default_rng(count)
        xy = rng.uniform(0, 10 * np.sqrt(count), (count + 1_000_000, 2))
        # A sum of random waves has an exponential covariance, and needs no matrix.
        effect, known = rng.normal(0, 0.2, count + 5000), xy[: count + 5000]
        for wave in rng.standard_normal((1000, 2)) / rng.normal(0, 20, (1000, 1)):
            effect += 0.02 * np.cos(known @ wave + rng.uniform(0, 2 * np.pi))
        rows, truth = pd.DataFrame(xy, columns=["x", "y"]), ndtr(effect - 0.7)
        survey = rows[:count].assign(pos=rng.binomial(20, truth[:count]))
        fit = pg.spatial_logit("cbind(pos, 20 - pos) ~ 1", survey, se="sparse")
        fit.vcov()
        clock = [time.perf_counter()]
        for places in (rows[:1], rows[count:]):
            table = fit.krige(places, exceeds=0.2)
            clock.append(time.perf_counter())
        tracemalloc.start()
        fit.krige(rows[count:], exceeds=0.2)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        low, high = table[["conf.low", "conf.high"]].to_numpy()[:5000].T
        covered = np.mean((low < truth[count:]) & (truth[count:] < high))
        first, second = np.diff(clock)
        print(f"| {count:,} | {first:.1f} s | {second:.0f} s | {peak:.0f} MB | {covered:.1%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    {"calibration": calibration, "surveys": surveys, "size": size}[sys.argv[1]](*sys.argv[2:])
