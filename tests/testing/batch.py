"""Compare many fits with R in one process, since starting R costs more than a small fit.

python -m tests.testing.batch --models 600 --seed 1
"""

import argparse
import subprocess
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import pygeesel as pg
from pygeesel.inference.fit import r_script
from pygeesel.testing import RComparison
from pygeesel.testing.answers import read_answers
from pygeesel.testing.running import prepare
from tests.porting.generate import generate

# Each script runs in a child, because gee and geepack can crash or loop for ever.
DRIVER = """
compiler::enableJIT(0)
for (name in commandArgs(TRUE)[-1]) loadNamespace(name)
for (name in c("base", "stats", "utils")) eapply(asNamespace(name), force)
for (place in list.dirs(normalizePath(commandArgs(TRUE)[1]), recursive = FALSE)) {
  child <- parallel::mcparallel(silent = TRUE, {
    setwd(place); commandArgs <- function() character()
    tryCatch(suppressMessages(source("model.R", encoding = "UTF-8")),
             error = function(e) writeLines(conditionMessage(e), "error.txt"))
    TRUE
  })
  if (is.null(parallel::mccollect(child, wait = FALSE, timeout = 30))) tools::pskill(child$pid, 9)
}
"""


def answers_of(scripts):
    """Return R's answers to each script, or its error as text."""
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name, str(i)) for i in range(len(scripts))]
        for script, folder in zip(scripts, folders, strict=True):
            prepare(script, folder)
        Path(name, "driver.R").write_text(DRIVER)
        packages = sorted({package for script in scripts for package in script.packages})
        command = ["Rscript", "--vanilla", "driver.R", ".", *packages]
        subprocess.run(command, cwd=name, check=True, capture_output=True)
        errors = [folder / "error.txt" for folder in folders]
        return [
            read_answers(error.parent) or (error.read_text() if error.exists() else "no answer")
            for error in errors
        ]


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        return function(*arguments, **options)


def generated_fit(seed, number):
    """Fit a generated model. Every other one also gets what R's GEE functions do not take."""
    kind = {9: "lm", 10: "glm_nb", 11: "tweedie"}.get(number // 2 % 12)
    model, rng = generate(seed, number, kind), np.random.default_rng([seed, number, 1])
    data, arguments = model.data, {**model.distribution, **model.expressions, **model.constants}

    def sometimes():
        return number % 2 and rng.random() < 0.25

    if sometimes():
        arguments["contrasts"] = "contr.sum"
    if sometimes():
        arguments["offset"] = rng.uniform(0, 0.1, len(data))
    if sometimes():
        data = data.assign(x=data.x.mask(rng.random(len(data)) < 0.03))
    if model.function == "geeglm" and number % 4 == 0:
        arguments["sformula"] = str(rng.choice(["~ 1", "~ arm", "~ time + flag"]))
        arguments["sca_link"] = str(rng.choice(["identity", "log"]))
        arguments["cor_link"] = str(rng.choice(["identity", "fisherz"]))
        model = replace(model, function="geese")
    if "id" in arguments:
        if sometimes():
            data = data.assign(id=data.id.map("p{}".format))
            arguments.pop("subset", None)
        if sometimes():
            data, arguments["waves"] = data.sample(frac=1, random_state=rng), "time"
        if sometimes():
            arguments["scale_fix"] = True
        if sometimes():
            arguments["estimator"] = {"gee": "geepack", "geeglm": "gee"}[model.function]
        if sometimes() and model.function == "geeglm":
            arguments["std_err"] = str(rng.choice(["jack", "j1s", "fij"]))
    return quietly(getattr(pg, model.function), model.formula, data=data, **arguments)


def is_noticed(fit, script, answers, rng):
    """Move one of R's numbers by 100 times the tolerance, and tell whether the check fails."""
    name = rng.choice([name for name, v in answers.values.items() if np.isfinite(v).any()])
    values = answers.values[name]
    i = np.nanargmax(np.abs(np.where(np.isfinite(values), values, np.nan)))
    before = values[i]
    values[i] += 100 * script.tolerance * max(abs(before), 1)
    noticed = not quietly(RComparison, fit, script, answers).matches
    values[i] = before
    return noticed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=600)
    parser.add_argument("--seed", type=int, default=1)
    options, outcomes, cases = parser.parse_args(), Counter(), []
    for number in range(options.models):
        try:
            fit = generated_fit(options.seed, number)
            cases.append((number, fit, r_script(fit)))
        except pg.PygeeselError as error:
            outcomes["R has no counterpart" if "counterpart" in str(error) else "not fitted"] += 1
    rng = np.random.default_rng(options.seed)
    for (number, fit, script), answers in zip(
        cases, answers_of([c[2] for c in cases]), strict=True
    ):
        if isinstance(answers, str):
            outcome, detail = "R stops", answers.strip()
        elif comparison := quietly(RComparison, fit, script, answers):
            outcome, detail = "agrees" + ", with a difference named" * bool(script.differences), ""
            if not is_noticed(fit, script, answers, rng):
                outcome = detail = "a planted fault is missed"
        else:
            outcome = "differs" + ", and did not converge" * (not fit.converged)
            detail = comparison.tidy().query("~agrees").groupby("quantity").gap.max().to_dict()
        outcomes[outcome] += 1
        if detail:
            print(f"Model {number}, {outcome}: {' '.join(fit._call.lines())}\n  {detail}")
    for outcome, count in outcomes.most_common():
        print(f"{count:5d}  {outcome}")


if __name__ == "__main__":
    main()
