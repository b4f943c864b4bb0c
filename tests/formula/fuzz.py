"""Seeded fuzzing of the formula engine: every input ends in a design or in one of our errors.

    python -m tests.formula.fuzz --cases 200000 --seed 1

Each case runs under a cap on time, and the process under a cap on memory.
"""

import argparse
import random
import re
import sys
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import pygeesel as pg
from pygeesel.formula import build_design, parse_linear_hypothesis
from pygeesel.formula.functions import FUNCTIONS
from tests.formula import generate
from tests.formula.sample import RECORD, sample_frame

IN_USE = (Path(__file__).parent / "terms_in_use.txt").read_text(encoding="utf-8").splitlines()
SEEDS = [case["formula"] for case in RECORD["cases"]]
SEEDS += [f"y ~ {term}" for line in IN_USE for term in re.split(r"(?<=\)) \+ (?=\w+\()", line)]
NAMES = sorted(name for name in FUNCTIONS if name[0].isalpha())
OPERATORS = sorted(name for name in FUNCTIONS if not name[0].isalpha() and name not in "[!")
COLUMNS = ("x", "w", "xna", "cnt", "g", "gna", "trt", "stage", "a", "lna", "day", "big", "void")
VALUES = (
    *("0", "1", "2", "3", "-1", "0.5", "40", "1e12", "1e308", "Inf", "-Inf", "NaN", "NA", "NULL"),
    *("TRUE", "FALSE", "'a'", "''", "'2020-01-01'", "c(1, 2)", "1:3", "c('a', NA)", "x[0]", "g[0]"),
    *("cbind(x, z)", "scale(x)", "cbind(x, z) > 0", "sum", "mean", "", "."),
)
PIECES = (
    *OPERATORS,
    *COLUMNS,
    *VALUES,
    *"()[],=~!$`'\"\\{};#%\n\0é年\ud800",
    "::",
    "[[",
    "1e",
    "0x",
)


def frame():
    data = sample_frame()
    data["day"] = np.datetime64("2020-01-01") + data.cnt.to_numpy().astype("m8[D]")
    data["big"] = (data.cnt + 2**60).astype("Int64").mask(data.xna.isna())
    data["void"] = None
    return data


def call(rng, depth=2):
    """A call of any function on arguments of any type, which is mostly nonsense."""
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(COLUMNS if rng.random() < 0.5 else VALUES)
    if rng.random() < 0.2:
        return f"({call(rng, depth - 1)} {rng.choice(OPERATORS)} {call(rng, depth - 1)})"
    if rng.random() < 0.08:
        return (
            f"{call(rng, depth - 1)}[{', '.join(call(rng, 0) for _ in range(rng.randint(1, 2)))}]"
        )
    name = rng.choice(NAMES)
    options = list(FUNCTIONS[name].parameters)[1:]
    most = len(FUNCTIONS[name].positional) + 2 * FUNCTIONS[name].has_dots
    arguments = [call(rng, depth - 1) for _ in range(rng.randint(1, min(max(most, 1), 3)))]
    if options and rng.random() < 0.4:
        arguments.append(f"{rng.choice(options)} = {call(rng, 0)}")
    return f"{name}({', '.join(arguments)})"


def mutate(rng, text):
    """Damage valid text: replace, delete, repeat or insert some of its tokens."""
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        i = rng.randrange(len(tokens))
        change = rng.choice(("", rng.choice(PIECES), tokens[i] + rng.choice(PIECES), None))
        if change is None and tokens[i][:1].isalnum():
            change = rng.choice(COLUMNS + VALUES)
        tokens[i] = tokens[i] * rng.choice((2, 150, 5000)) if change is None else change
    return "".join(tokens)[:120_000]


def make_case(rng):
    """Return a formula and the other arguments of ``build_design``."""
    kind = rng.random()
    if kind < 0.3:
        return mutate(rng, rng.choice(SEEDS)), {}
    if kind < 0.35:
        return mutate(rng, f"y ~ {generate.model(rng)}"), {}
    if kind < 0.4:
        return "y ~ " + "".join(rng.choices(PIECES, k=rng.randint(1, 8))), {}
    if kind < 0.45:
        return f"{call(rng)} ~ x", {}
    if kind < 0.55:
        role = rng.choice(("weights", "offset", "subset", "extras", "contrasts"))
        key = {"extras": "id", "contrasts": "g"}.get(role)
        return "y ~ g", {role: call(rng) if key is None else {key: call(rng)}}
    return f"y ~ I({call(rng, rng.randint(1, 3))}){rng.choice(('', '', ':g', ' * x'))}", {}


def run_case(rng, formula, options, data):
    """Return whether a design came of it. Any error but pygeesel's own is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        try:
            design = build_design(formula, data, **options)
        except pg.PygeeselError:
            return False
        assert design.x.shape == (len(design.rows), len(design.names))
        assert np.isfinite(design.x).all()
        assert np.isfinite(design.response.values).all()
        for step in (
            lambda: design.spec.apply(data[: rng.choice((0, 1, 2, 40))]),
            lambda: design.spec.updated(mutate(rng, ". ~ . + z - x:g")),
            lambda: parse_linear_hypothesis(
                mutate(rng, " - 2*".join(design.names[:3]) + " = 1"), design.names
            ),
        ):
            try:
                step()
            except pg.PygeeselError:
                continue
    return True


def main():
    import resource
    import signal

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=5, help="processor time for one case")
    parser.add_argument("--gigabytes", type=float, default=1, help="memory the run may add")
    options = parser.parse_args()

    def out_of_time(*_):
        raise TimeoutError(f"over {options.seconds} s")

    # Libraries reserve address space by the number of cores: load them first, and cap the growth.
    data = frame()
    build_design("y ~ ns(x, 2) + poly(z, 2) + g", data)
    reserved = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (reserved + int(options.gigabytes * 2**30),) * 2)
    signal.signal(signal.SIGPROF, out_of_time)
    built, slowest, faults = 0, 0.0, {}
    for number in range(options.cases):
        rng = random.Random(f"{options.seed}:{number}")
        case = make_case(rng)
        started = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, options.seconds)
        try:
            built += run_case(rng, *case, data)
        except Exception as error:
            ours = [
                f for f in traceback.extract_tb(error.__traceback__) if "pygeesel" in f.filename
            ]
            where = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else "result"
            if faults.setdefault((where, type(error)), number) == number:
                print(f"case {number}, {where}: {error!r:.110} from {case!a:.200}", flush=True)
        signal.setitimer(signal.ITIMER_PROF, 0)
        slowest = max(slowest, time.process_time() - started)
    print(
        f"{options.cases:,} cases, {built:,} designs, {len(faults)} faults; slowest {slowest:.2f} s"
    )
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
