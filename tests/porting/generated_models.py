"""Fit generated models here and in live R, and explain every difference.

python -m tests.porting.generated_models --models 1000 --seed 1
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

import pygeesel as pg
from tests.porting.generate import OTHER_KINDS, STRUCTURES, generate
from tests.porting.printouts import differ_in_last_digit_only, without_call

EQUAL = "equal numbers, iterations and printout"
HANGS = "no answer within the time limit"
TOLERANCES = {"glm": 1e-8, "lm": 1e-8, "glm_nb": 1e-6, "gee": 1e-8, "geeglm": 1e-6}
R_PARTS = {
    "glm": """list(covariance = vcov(fit), scale = summary(fit)$dispersion, iterations = fit$iter,
                   others = c(deviance(fit), fit$null.deviance), converged = fit$converged)""",
    "lm": """list(covariance = vcov(fit), scale = sigma(fit)^2, converged = TRUE,
                  others = c(summary(fit)$adj.r.squared, confint(fit)[1, ]))""",
    "glm_nb": """list(covariance = vcov(structure(fit, class = "glm"), dispersion = 1),
                      scale = fit$theta, iterations = fit$iter,
                      others = c(deviance(fit), fit$null.deviance, fit$aic, fit$SE.theta),
                      converged = fit$converged && is.null(fit$th.warn))""",
    "gee": """list(covariance = fit$robust.variance, scale = fit$scale, iterations = fit$iterations,
                   others = c(fit$working.correlation), converged = fit$error == 0)""",
    # geepack does not report its iterations: they are the lowest maxit at which it converges.
    "geeglm": """enough <- function(k) !update(fit, control = geese.control(maxit = k))$geese$error
                 list(covariance = vcov(fit), scale = fit$geese$gamma,
                      iterations = Position(enough, 1:25, nomatch = 25),
                      others = c(0, fit$geese$alpha), converged = fit$geese$error == 0)""",
}
NEEDS_START = "starting values"
# For each cause, words of R's error and of ours.
REFUSALS = {
    "no valid start": (NEEDS_START, "start="),
    "a negative count": ("negative values not allowed", "negative"),
    "a response that is not positive": ("positive values", "positive"),
    "a proportion outside 0 to 1": ("0 <= y <= 1", "from 0 to 1"),
    "a factor of one level": ("2 or more levels", "only one level"),
}


class Unexplained(AssertionError):
    pass


def our_parts(function, fit):
    if function == "lm":
        others = [fit.adj_r_squared, *fit.confint().iloc[0]]
        return {"covariance": fit.vcov(), "scale": fit.sigma**2, "others": others}
    if function == "glm_nb":
        scale, iterations = fit.theta, fit.iter
        others = [fit.deviance, fit.null_deviance, fit.aic, fit.se_theta]
    elif function == "glm":
        scale, iterations, others = fit.dispersion, fit.iter, [fit.deviance, fit.null_deviance]
    elif function == "gee":
        scale, iterations, others = fit.scale, fit.iterations, np.ravel(fit.working_correlation)
    else:
        scale, iterations, others = fit.scale, fit.iterations, [0, *fit.alpha]
    return {"covariance": fit.vcov(), "scale": scale, "iterations": iterations, "others": others}


def compare(model, r):
    """Return EQUAL, or the reason for a difference; raise Unexplained if there is none."""
    arguments = {**model.distribution, **model.expressions, **model.constants}
    fit = refusal = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        try:
            fit = getattr(pg, model.function)(model.formula, data=model.data, **arguments)
        except pg.PygeeselError as error:
            refusal = str(error)
    complaint = fit_in_r(model, r)
    if complaint is not None and NEEDS_START in complaint and fit is not None:
        return compare_from_our_estimate(model, fit, r)
    if complaint is not None:
        return explain_r_refusal(complaint, fit, refusal)
    if refusal is not None and "not positive definite" in refusal:
        return explain_indefinite(model, r)
    if refusal is not None:
        raise Unexplained(f"only pygeesel refuses: {refusal}")
    try:
        return compare_fits(model, fit, r)
    except Unexplained:
        same, reason = geepack_workaround(model)
        if reason is None:
            raise
    fit_in_r(same, r)
    compare_fits(same, fit, r)
    return f"equal, once {reason}"


def fit_in_r(model, r):
    """Leave the fit in R as ``fit``; return R's error message, if any.

    gee and geeglm can loop for ever in compiled code, so they run in a child with a time limit.
    """
    attempt = f"tryCatch({model.r_call()}, error = conditionMessage)"
    if model.function in STRUCTURES:
        attempt = f"""{{
            child <- parallel::mcparallel({attempt}, silent = TRUE)
            answer <- parallel::mccollect(child, wait = FALSE, timeout = 15)[[1]]
            if (is.null(answer) && tools::pskill(child$pid, 9)) parallel::mccollect(child)
            if (is.null(answer)) "{HANGS}" else answer
        }}"""
    return r(
        f"""library(gee); library(geepack); options(digits = 7)
        fit <- {attempt}
        if (is.character(fit)) fit""",
        d=model.data,
    )


def compare_from_our_estimate(model, fit, r):
    """Check that R, which finds no start of its own, stays where pygeesel ended."""
    means = fit.fitted_values.reindex(model.data.index)
    r.run("NULL", beta=fit.coefficients.fillna(0), means=means)
    # R's geeglm takes start= for a column of the data, and stops.
    start = {"glm": {"start": "beta"}, "gee": {"b": "beta"}, "geeglm": {"mustart": "means"}}
    start = start[model.function.removesuffix("_nb")]
    if complaint := fit_in_r(replace(model, expressions=model.expressions | start), r):
        raise Unexplained(f"R refuses pygeesel's estimate as a start: {complaint}")
    theirs = r(R_PARTS[model.function])
    if not (theirs["converged"] or fit.converged):
        return "neither converges"
    errors = np.sqrt(np.diag(np.atleast_2d(theirs["covariance"])))
    # R takes at least one more step, so the two agree to the stopping rule, not to rounding.
    if not (gap := np.nanmax(np.abs(r("coef(fit)") - fit.coefficients) / errors)) <= 0.01:
        raise Unexplained(f"from pygeesel's estimate, R moves {gap:.2g} standard errors")
    return "R asks for starting values; given pygeesel's estimate, it stays there"


def geepack_workaround(model):
    """Return the same model, put so that geepack's two slips cannot affect it, and which might."""
    if model.function != "geeglm":
        return model, None
    same, reasons = model, []
    if "cbind" in model.formula and "weights" in model.expressions:
        formula = model.formula.replace("cbind(cases, trials - cases)", "I(cases/trials)")
        same = replace(
            same, formula=formula, expressions=same.expressions | {"weights": "w*trials"}
        )
        reasons.append("R's geeglm, which ignores weights beside cbind(), is given proportions")
    alone = model.data.groupby("id").id.transform("size") == 1
    if alone.any():
        same = replace(same, data=model.data.iloc[np.argsort(~alone, kind="stable")])
        reasons.append("one-row clusters come first (R's error of alpha depends on their place)")
    return same, reasons[0] if reasons else None


def compare_fits(model, fit, r):
    theirs = r(R_PARTS[model.function])
    if not (theirs["converged"] or fit.converged):
        return "neither converges"

    ours, names = our_parts(model.function, fit), r("as.list(names(coef(fit)))")
    if list(fit.coefficients.index) != names:
        raise Unexplained(f"names {list(fit.coefficients.index)} against {names}")
    kept = ~np.isnan(np.atleast_1d(beta := r("coef(fit)")))
    if not np.array_equal(kept, fit.coefficients.notna()):
        raise Unexplained("different columns are aliased")
    rows = model.data.index[model.data.index.isin(fit.fitted_values.index)]
    verdict = EQUAL
    if model.function == "gee" and (slip := mend_gee_residuals(model, r)):
        verdict = slip
    ours |= {"converged": fit.converged, "beta": fit.coefficients, "means": fit.fitted_values[rows]}
    theirs |= {"beta": np.atleast_1d(beta), "means": r("c(fitted(fit))")}
    for parts in (ours, theirs):
        parts["beta"] = np.asarray(parts["beta"])[kept]
        parts["covariance"] = np.atleast_2d(parts["covariance"])[np.ix_(kept, kept)]
    errors = np.sqrt(np.diag(theirs["covariance"]))
    sizes = {"beta": np.abs(theirs["beta"]) + errors, "covariance": np.outer(errors, errors)}
    is_zero = np.abs(theirs["beta"]) < 1e-10 * errors
    behind = theirs.get("iterations", 0) - ours.get("iterations", 0)
    stalls = model.function == "gee" and is_zero.any() and behind > 0
    detours = model.function == "geeglm" and "offset" in model.formula and behind == 1
    if stalls or detours:
        del ours["iterations"]
    for name, value in ours.items():
        size = sizes.get(name, np.abs(theirs[name]).max() or 1)
        gap = np.max(np.abs(np.asarray(value, dtype=float) - theirs[name]) / size)
        if not gap <= TOLERANCES[model.function]:
            raise Unexplained(f"{name} differs by {gap:.2g}")
    if stalls:
        return "equal numbers; R iterates longer on a coefficient that is zero but for rounding"
    verdict = compare_printouts(model, fit, r) or verdict
    if detours:
        return "equal, but R's geeglm starts its scale without the offset, and takes one more step"
    return verdict


def mend_gee_residuals(model, r):
    """Put right the two slips in what R's gee reports, so that the rest can be compared."""
    subset = model.expressions.get("subset", "NULL")
    r.run(f"frame <- model.frame({model.formula}, d, subset = {subset})")
    if "offset" in model.formula:
        r.run("""fit$fitted.values <- exp(fit$linear.predictors + model.offset(frame))
                 fit$residuals <- fit$y - fit$fitted.values""")
        return "equal, once the offset that R's gee leaves out of its fitted values is put in"
    if "cbind" in model.formula:
        r.run("fit$residuals <- fit$y / rowSums(model.response(frame)) - fit$fitted.values")
        return "equal, once R's gee takes its residuals from proportions, not from counts"
    return None


def compare_printouts(model, fit, r):
    verdict = None
    for shown, code in ((fit, "print(fit)"), (fit.summary(), "print(summary(fit))")):
        ours, theirs = without_call(str(shown).split("\n")), without_call(r.lines(code))
        if model.function in STRUCTURES:
            ours = ours[: len(theirs)]  # Notes that R lacks follow its last line.
        if ours == theirs:
            continue
        if not differ_in_last_digit_only(ours, theirs):
            pairs = [f"{a}\n{b}" for a, b in zip(ours, theirs, strict=False) if a != b]
            raise Unexplained("the printouts differ:\n" + "\n".join(pairs[:3]))
        verdict = "equal numbers and iterations; a last printed digit rounds the other way"
    return verdict


def explain_r_refusal(complaint, fit, refusal):
    if complaint == HANGS and (refusal is not None or not fit.converged):
        return "R does not return; pygeesel refuses, or reports that it did not converge"
    if refusal is not None:
        for cause, (theirs, ours) in REFUSALS.items():
            if theirs in complaint and ours in refusal:
                return f"both refuse {cause}"
        raise Unexplained(f"the reasons differ. R: {complaint} pygeesel: {refusal}")
    if "rank" in complaint and fit.coefficients.isna().any():
        return "R refuses collinear columns; pygeesel marks them aliased"
    if "but clustsize" in complaint:
        return "R refuses a cluster no longer than Mv; pygeesel averages over the others"
    if "very close to 1" in complaint and fit.fitted_values.max() > 0.999:
        return "R's gee stops at a fitted probability near 1; pygeesel goes on, as glm does"
    raise Unexplained(f"only R refuses: {complaint}")


def explain_indefinite(model, r):
    if r('max(fit[["error"]], fit$geese$error) != 0'):
        return "pygeesel refuses an indefinite correlation; R reports an error code"
    if r(
        """R <- fit$working.correlation
        if (is.null(R)) {
            R <- diag(max(fit$geese$clusz))
            R[lower.tri(R)] <- fit$geese$alpha^(if (is_ar1) dist(seq_len(nrow(R))) else 1)
        }
        min(eigen(R, symmetric = TRUE)$values) <= 0""",
        is_ar1=model.constants["corstr"] == "ar1",
    ):
        return "pygeesel refuses an indefinite correlation; R goes on with it"
    raise Unexplained("only pygeesel finds the correlation indefinite")


def main():
    from tests.live_r import LiveR

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kind", choices=OTHER_KINDS, help="in place of glm, gee and geeglm")
    options, outcomes = parser.parse_args(), Counter()
    for number in range(options.models):
        model = generate(options.seed, number, options.kind)
        try:
            outcomes[compare(model, LiveR())] += 1
        except Unexplained as difference:
            outcomes["unexplained"] += 1
            print(f"Model {number}: {model.r_call()}\n  {difference}", flush=True)
    for outcome, count in outcomes.most_common():
        print(f"{count:5d}  {outcome}")
    raise SystemExit(bool(outcomes["unexplained"]))


if __name__ == "__main__":
    main()
