"""The public interface is deliberate, and only grows.

After adding to it on purpose: python -m tests.test_public_api
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd

import pygeesel as pg

LISTING = Path(__file__).with_name("public_api.json")
ROOT = Path(__file__).parents[1]

# Users hold these results, though only functions and methods make them.
HELD = {
    "inference.contrasts": "Contrasts",
    "inference.means.result": "MeansAndContrasts",
    "inference.prediction": "Prediction",
    "inference.wald": "WaldTest",
    "marginal.printing": "GeeSummary GeeglmSummary",
    "marginal.result": "GeeglmFit",
    "regression.printing": "GlmSummary",
    "regression.robust.printing": "RobustSummary RobustTest",
    "selection.empirical": "EmpiricalLikelihoodTest",
    "spatial.lorelograms": "LorelogramCurve",
    "spatial.printing": "SpatialSummary",
    "spatial.sensitivity": "Sensitivity",
    "spatial.term_tests": "CompositeTest",
}


def parameters(function):
    """Positional ones carry their place, since callers may rely on it."""
    return [
        f"{'' if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f'{place}:'}{p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def members(kind, name):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    methods = {each: getattr(kind, each, None) for each in [*dir(kind), *(f.name for f in fields)]}
    return {
        f"{name}.{member}": parameters(method) if inspect.isfunction(method) else []
        for member, method in methods.items()
        if not member.startswith("_")
    }


def interface(namespace=pg, prefix=""):
    found = {}
    for name in namespace.__all__:
        value = getattr(namespace, name)
        if inspect.ismodule(value):
            found |= interface(value, f"{name}.")
        elif not inspect.isclass(value):
            found[prefix + name] = parameters(value)
        elif issubclass(value, BaseException):
            found[prefix + name] = [base.__name__ for base in value.__bases__]
        else:
            found |= members(value, prefix + name)
    for module, names in HELD.items() if namespace is pg else ():
        for name in names.split():
            found |= members(getattr(import_module(f"pygeesel.{module}"), name), name)
    return dict(sorted(found.items()))


def entries(listing):
    return {(name, item) for name, items in listing.items() for item in ["", *items]}


def test_nothing_listed_is_lost_and_nothing_unlisted_is_public():
    listed, present = entries(json.loads(LISTING.read_text())), entries(interface())
    # A required argument may gain a default.
    kept = present | {(name, item.partition("=")[0]) for name, item in present}
    assert not listed - kept, "A released program would break."
    assert not present - listed, "Make it private, or list it."


def test_an_anova_table_is_a_frame_with_a_heading(epilepsy):
    table = pg.glm("y ~ trt", "poisson", epilepsy).anova()
    assert isinstance(table, pd.DataFrame)
    assert table.heading.startswith("Analysis of Deviance Table")


def test_the_reference_documents_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(pg.__all__) <= set(re.findall(r"\w+", " ".join(re.findall(r":: (.*)", page))))


def test_a_fit_loads_no_plotting_dask_or_file_format_library():
    # pandas itself loads pyarrow where that is installed.
    script = """
import sys, pandas
before = set(sys.modules)
import pygeesel as pg
from pygeesel import *
pg.select_corstr("y ~ lbase", "subject", pg.datasets.epilepsy(), "poisson").fit.summary()
heavy = "matplotlib dask distributed openpyxl pyarrow pyreadstat xlrd maketables polars"
print(*(name for name in heavy.split() if name in set(sys.modules) - before))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip()) == (0, ""), run.stderr


def test_the_citation_names_this_version():
    assert f"\nversion: {pg.__version__}\n" in (ROOT / "CITATION.cff").read_text()


if __name__ == "__main__":
    listing = json.loads(LISTING.read_text())
    for name, items in interface().items():
        listing[name] = list(dict.fromkeys([*listing.get(name, []), *items]))
    lines = [f"  {json.dumps(name)}: {json.dumps(listing[name])}" for name in sorted(listing)]
    LISTING.write_text("{\n" + ",\n".join(lines) + "\n}\n")
