"""Put generated models to add1, tests of types II and III, vif and step, here and in live R.

python -m tests.building.generated --models 600 --seed 1
"""

import argparse
import contextlib
import io
import json
import warnings
from collections import Counter

import numpy as np

import pygeesel as pg
from tests.porting.generate import generate
from tests.porting.generated_models import Unexplained, fit_in_r
from tests.porting.printouts import differ_in_last_digit_only

EQUAL = "equal"
EXTRAS = ["x", "arm", "g", "flag", "log(size)", "arm * x", "g * flag", "poly(z, 2)", "time"]


def same_printout(ours, theirs):
    ours = str(ours).rstrip("\n").split("\n")
    theirs = "\n".join(theirs).rstrip("\n").split("\n")
    if ours != theirs and not differ_in_last_digit_only(ours, theirs):
        raise Unexplained("the printouts differ:\n" + "\n".join([*ours, "R:", *theirs]))


def same_numbers(ours, theirs):
    ours = np.asarray(ours, dtype=float)
    theirs = np.reshape(theirs, ours.shape)
    if not np.allclose(ours, theirs, rtol=1e-6, atol=1e-7, equal_nan=True):
        raise Unexplained(f"the numbers differ:\n{ours}\nR:\n{theirs}")


def same_table(table, r, code):
    """Compare the numbers and the printout of a table with those of R's ``code``."""
    # For a term that adds nothing, car's sum of squares may be rounding error, and ours is NaN.
    lines = r.lines(f"""table <- {code}
        if (names(table)[1] %in% c('Sum Sq', 'LR Chisq')) table[table$Df == 0, 1] <- NA
        print(table)""")
    same_numbers(table, r("as.matrix(table)"))
    same_printout(table, lines)
    return EQUAL


def traced(fit, *arguments, **options):
    """Return the result of step, and what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        return pg.step(fit, *arguments, **options), printed.getvalue()


def same_search(found, trace, r, code):
    """Compare the trace, the table of steps and the last fit with those of R's ``code``."""
    same_printout(trace, r.lines(f"last <- {code}"))
    steps = found.steps.iloc[: r("nrow(last$anova)")]  # R leaves out a last step that did harm.
    if steps["Step"].tolist() != r("as.list(as.character(last$anova$Step))"):
        raise Unexplained(f"the paths differ:\n{steps}")
    same_numbers(steps.iloc[:, 1:], r("as.matrix(last$anova[-1])"))
    if list(found.coefficients.index) != r("as.list(names(coef(last)))"):
        raise Unexplained(f"the last fits differ: {found.formula}")
    same_numbers(found.coefficients, r("coef(last)"))
    return EQUAL


def check_vif(model, fit, r, rng):
    if len(fit._model.design.spec.term_labels) < 2 or fit.coefficients.isna().any():
        return "refused, as in car"
    code = "car::vif(fit)"
    if model.function == "gee":  # R's gee has no vcov method.
        code = """car::vif(structure(list(coefficients = coef(fit), V = fit$robust.variance,
                  terms = fit$terms), class = 'lent'))"""
        r.run("""registerS3method('vcov', 'lent', function(object, ...) object$V)
                 registerS3method('model.matrix', 'lent', function(object, ...)
                     model.matrix(object$terms, d))""")
    table, lines = pg.vif(fit), r.lines(f"print(table <- {code})")
    same_numbers(table["GVIF"], r("as.matrix(table)[, 1]"))
    same_printout(table, lines)
    return EQUAL


def check_anova(model, fit, r, rng):
    type, is_aliased = rng.choice([2, 3]), fit.coefficients.isna().any()
    test = rng.choice(["LR", "F", "Wald"][: 3 - is_aliased]) if model.function == "glm" else "Wald"
    if len(fit.coefficients) == (fit._model.design.assign == 1).sum():
        return "car cannot fit a model without columns"
    code = f"car::Anova(fit, type = {type}, test.statistic = '{test}', singular.ok = TRUE"
    if model.function == "gee":
        r.run(f"""twin <- glm({model.formula}, {model.family}, d,
                              subset = {model.expressions.get("subset", "NULL")})
                  twin$coefficients <- coef(fit)""")
        code = code.replace("(fit", "(twin") + ", vcov. = fit$robust.variance"
    return same_table(fit.anova(type=type, test=str(test)), r, code + ")")


def scope_for(rng):
    return "~ . + " + " + ".join(rng.choice(EXTRAS, 3, replace=False))


def r_tables_hold(model, r, scope):
    """Whether R's add1 and drop1, which cut columns from one design, fit the models they name."""
    is_plain = not model.data.isna().any(axis=None) and not model.formula.endswith(" 0")
    return is_plain and r(f"""own <- terms(fit); wide <- terms(update.formula(fit, {scope}))
        sum(attr(own, 'factors') == 2) == sum(attr(wide, 'factors') == 2) &&
            all(labels(own) %in% labels(wide))""")


def check_add1(model, fit, r, rng):
    scope, test = scope_for(rng), str(rng.choice(["none", "LRT", "Rao", "F"]))
    if not (labels := r(f"as.list(add.scope(terms(fit), update.formula(formula(fit), {scope})))")):
        return None
    if model.function == "geeglm":
        return check_wald_addition(fit, r, labels[0])
    if model.function == "gee":
        return None
    table = fit.add1(scope, test)
    # With an offset, R's add1 gives every score statistic as 0.
    if r_tables_hold(model, r, scope) and not (test == "Rao" and "offset" in model.formula):
        return same_table(table, r, f"add1(fit, {scope}, test = '{test}')")
    r.run(f"""both <- update.formula(fit, paste('~ . +', paste({r_list(labels)}, collapse = '+')))
              refit <- function(term) update(fit, paste('~ . +', term), subset = rows)
              rows <- complete.cases(d[all.vars(both)]) &
                  with(d, {model.expressions.get("subset", "TRUE")})""")
    same_numbers(
        table["Deviance"], r(f"sapply(lapply(c('NULL', {r_list(labels)}), refit), deviance)")
    )
    return "equal to R's fits of the models that its table only names"


def check_wald_addition(fit, r, label):
    statistic = r(f"""large <- try(update(fit, ~ . + {label}), silent = TRUE)
        if (inherits(large, 'geeglm') && all(names(coef(fit)) %in% names(coef(large)))) {{
            new <- setdiff(names(coef(large)), names(coef(fit)))
            c(coef(large)[new] %*% solve(vcov(large)[new, new], coef(large)[new]))
        }}""")
    if statistic is None:
        return None
    same_numbers(fit.add1([label])["X2"], statistic)
    return "equal to the Wald test in R's larger fit"


def r_list(labels):
    return f"c({', '.join(map(json.dumps, labels))})"


def check_step(model, fit, r, rng):
    if model.function != "glm" or not fit.family.has_likelihood:
        return None
    scope, k = scope_for(rng), rng.choice([2, 5.5])
    direction = str(rng.choice(["both", "both", "forward", "backward"]))
    found, trace = traced(fit, scope, direction, k)
    if not r_tables_hold(model, r, scope):
        same_numbers(found.steps["Resid. Dev"].iloc[-1], found.deviance)
        return "R's tables do not hold; the last fit is the one that the search found"
    return same_search(found, trace, r, f"step(fit, {scope}, direction = '{direction}', k = {k})")


CHECKS = {"vif": check_vif, "anova": check_anova, "add1": check_add1, "step": check_step}


def compare(seed, number, r):
    """Return the outcome of each check that suits the model."""
    model, rng = generate(seed, number), np.random.default_rng([seed, number, 1])
    arguments = {"family": model.family, **model.expressions, **model.constants}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        try:
            fit = getattr(pg, model.function)(model.formula, data=model.data, **arguments)
        except pg.PygeeselError:
            return {}
        # The fits themselves are compared in tests/porting, which explains these cases.
        is_slip = model.function == "geeglm" and "cbind" in model.formula and "weights" in arguments
        if not fit.converged or is_slip or fit_in_r(model, r) is not None:
            return {}
        found = {name: check(model, fit, r, rng) for name, check in CHECKS.items()}
    return {name: outcome for name, outcome in found.items() if outcome}


def main():
    from tests.live_r import LiveR

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=600)
    parser.add_argument("--seed", type=int, default=1)
    options, outcomes = parser.parse_args(), Counter()
    for number in range(options.models):
        try:
            outcomes.update(map(": ".join, compare(options.seed, number, LiveR()).items()))
        except (Unexplained, LiveR.error, pg.PygeeselError) as difference:
            outcomes["unexplained"] += 1
            call = generate(options.seed, number).r_call()
            print(f"Model {number}: {call}\n  {difference}", flush=True)
    for outcome, count in sorted(outcomes.items()):
        print(f"{count:5d}  {outcome}")
    raise SystemExit(bool(outcomes["unexplained"]))


if __name__ == "__main__":
    main()
