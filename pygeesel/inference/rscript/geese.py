"""The script for ``geese``."""

from typing import Any

import numpy as np

from pygeesel.families import as_family
from pygeesel.formula.contrasts import numbered
from pygeesel.formula.terms import expand
from pygeesel.formula.update import beside_response
from pygeesel.formula.vector import Vector
from pygeesel.inference.rscript import differences, marginal
from pygeesel.inference.rscript.clusters import Layout, lay_out
from pygeesel.inference.rscript.regression import ONE_MORE_STEP
from pygeesel.inference.rscript.script import Draft
from pygeesel.inference.rscript.syntax import (
    Named,
    no_counterpart,
    r_call,
    r_family,
    r_numbers,
    r_string,
)

_SETTINGS = "corstr mean_link variance sca_link cor_link scale_fix scale_value epsilon maxit"
_CORSTRS = ("independence", "exchangeable", "ar1", "unstructured", "userdefined", "fixed")


def write_geese(draft: Draft) -> None:
    model, solution, given = draft.model, draft.analysis.solution, draft.given
    marginal.require_family(draft)
    for name in (*_SETTINGS.split(), "indefinite", "b", "gm", "alpha"):
        draft.setting(name)
    # R starts from the family as given, though mean_link or variance overrule it.
    draft.inputs.call["family"] = draft.family = r_family(
        as_family(given.get("family", "gaussian"))
    )
    corstr = _full_name(given.get("corstr", "independence"), _CORSTRS)
    by_cluster = "zcor" in given and corstr in ("exchangeable", "ar1")
    by_visit = corstr == "ar1" or (corstr == "unstructured" and "zcor" not in given)
    has_gaps = (
        corstr == "unstructured" and by_visit and not draft.analysis.grouping.clusters.leading
    )
    scale, checked = _scale_model(draft)
    by_design = marginal.needs_design(draft) or model.outcome.trials is not None or has_gaps
    by_design = by_design or bool(given.keys() & {"offset", "soffset", "zsca", "corp"})
    by_design = by_design or (by_visit and "waves" in given)
    by_design = by_design or ("sformula" in given and len(model.design.x) < len(model.design.data))
    if model.outcome.trials is not None:
        draft.allow(differences.GEESE_COUNTS)
    function = draft.use("geepack::geese.fit" if by_design else "geepack::geese")
    layout = lay_out(draft, True, by_visit, by_design, checked)

    named = _links(draft) | {"corstr": r_string(corstr)}
    if "zcor" in given:
        zcor = draft.inputs.matrix("zcor", marginal.as_matrix(given["zcor"]))
        is_moved = by_cluster and layout.rows is not None
        named["zcor"] = (
            f"{zcor}[unique({layout.id}[{layout.rows}]), , drop = FALSE]" if is_moved else zcor
        )
    for name in ("b", "gm", "alpha"):
        if name in given and (name != "b" or model.kept.all()):
            named[name] = r_numbers(marginal.as_matrix(given[name]).ravel())
    if solution.scale_is_fixed:
        named |= {"scale.fix": "TRUE", **_fixed_scale(draft, named)}
    jackknives = [name for name in marginal.JACKKNIVES if draft.setting(name)]
    named["control"] = marginal.geese_control(solution, jackknives)
    if by_design:
        marginal.write_design(draft, layout, False, uses_b=False)
        named = {"offset": "o", "weights": "w", **_scale_design(draft, layout, scale), **named}
        named |= _visits(draft, layout, named) if by_visit else {}
        if has_gaps:
            draft.allow(differences.MISSED_VISIT)
            named |= marginal.write_zcor(draft)
        call = r_call(function, "X", "y", "id", named=named)
        draft.lines += ["", f'fit <- structure({call}, class = "geese")']
    else:
        head = {"sformula": scale["sformula"], "id": layout.id, "data": "d"}
        rows = {"subset": layout.rows or draft.arguments["subset"]}
        named = head | {"weights": draft.arguments["weights"]} | rows | named
        draft.lines += ["", f"fit <- {r_call(function, 'model', named=named)}"]
    draft.lines.append("print(summary(fit))")
    _results(draft, by_design, jackknives)


def _full_name(start: str, names: tuple[str, ...]) -> str:
    return next(name for name in names if name.startswith(start))


def _links(draft: Draft) -> Named:
    given, family = draft.given, draft.model.family
    named: Named = {"family": draft.family}
    if "mean_link" in given:
        named["mean.link"] = r_string(family.link.name)
    variance = marginal.FAMILIES[family.variance.name]
    if "variance" in given or variance != family.name:
        named["variance"] = r_string(variance)
    for name, choices in (("sca", ("identity", "log")), ("cor", ("identity", "fisherz"))):
        if (link := given.get(f"{name}_link")) is not None:
            named[f"{name}.link"] = r_string(_full_name(link, choices))
    return named


def _scale_model(draft: Draft) -> tuple[Named, list[str]]:
    """Return the scale's arguments, and the code of what must be complete in the rows used."""
    inputs, given = draft.inputs, draft.given
    scale: Named = {"sformula": None, "soffset": inputs.numbers("soffset", given.get("soffset"))}
    checked = [inputs.within(scale["soffset"])] if scale["soffset"] else []
    if "zsca" in given:
        z = marginal.as_matrix(given["zsca"])
        checked.append(inputs.array("zsca", Vector("double", z, names=numbered(z.shape[1]))))
        scale["zsca"] = checked[-1]
    if (formula := given.get("sformula")) is not None:
        if not isinstance(formula, str):
            no_counterpart("a formulaic.Formula", "Write sformula as a string, in R's syntax.")
        terms = expand(beside_response(formula, given["formula"], inputs.table.names))
        draft.lines.append(f"scale_model <- {inputs.formula(terms, 'sformula')}")
        scale["sformula"] = "scale_model"
        checked += ["model.frame(scale_model, d, na.action = na.pass)"] * bool(terms.variables)
    return scale, checked


def _scale_design(draft: Draft, layout: Layout, scale: Named) -> Named:
    named: Named = {}
    offsets = [f"{draft.inputs.within(code)}[{layout.rows}]" for code in [scale["soffset"]] if code]
    if scale["sformula"]:
        options = {"subset": layout.rows, "drop.unused.levels": "TRUE"}
        draft.lines.append(f"frame <- {r_call('model.frame', 'scale_model', 'd', named=options)}")
        named["zsca"] = "model.matrix(scale_model, frame)"
        offsets += ["model.offset(frame)"] * bool(expand(draft.given["sformula"]).offsets)
    if "zsca" in scale:
        named["zsca"] = f"{scale['zsca']}[{layout.rows}, , drop = FALSE]"
    return named | {"soffset": " + ".join(offsets) or None}


def _fixed_scale(draft: Draft, named: Named) -> Named:
    """R fixes the scale at its start, which is an estimate only in the plainest case."""
    is_plain = "sca.link" not in named and draft.model.design.offset is None
    is_plain = is_plain and not draft.given.keys() & {"scale_value", "b", "mean_link", "variance"}
    if "gm" in named or is_plain:
        return {}
    if "scale_value" not in draft.given:
        no_counterpart(
            "this frozen scale, since it would freeze another", "Give gm or scale_value."
        )
    draft.allow(differences.GEESE_SCALE)
    return {"gm": r_numbers(draft.analysis.solution.gamma)}


def _visits(draft: Draft, layout: Layout, named: Named) -> Named:
    visits, solution = marginal.write_visits(draft, layout), draft.analysis.solution
    clusters = draft.analysis.grouping.clusters
    if "corp" in visits and "alpha" not in named and not _starts_at_lag_one(clusters):
        draft.allow(differences.GEESE_LAGS)
        draft.tolerance = max(ONE_MORE_STEP, solution.tol)
        estimates = {"b": solution.beta, "gm": solution.gamma, "alpha": solution.linked_alpha()[0]}
        visits |= {name: r_numbers(values) for name, values in estimates.items()}
    return visits


def _starts_at_lag_one(clusters: Any) -> bool:
    """R starts alpha at 0, where its slope is 0 or infinite unless the shortest lag is 1."""
    return bool(np.delete(clusters.gaps, clusters.starts[:-1]).min(initial=np.inf) == 1)


def _results(draft: Draft, by_design: bool, jackknives: list[str]) -> None:
    solution, results = draft.analysis.solution, draft.results
    results["coefficients"] = "replace(coef(first), kept, fit$beta)" if by_design else "fit$beta"
    results |= {"covariance": "fit$vbeta", "naive covariance": "fit$vbeta.naiv"}
    results |= {
        f"vbeta.{marginal.JACKKNIVES[name]}": f"fit$vbeta.{marginal.JACKKNIVES[name]}"
        for name in jackknives
    }
    results["gamma"] = "fit$gamma"
    if not solution.scale_is_fixed:
        results["gamma std. errors"] = "sqrt(diag(fit$vgamma))"
    if len(solution.alpha):
        results |= {"alpha": "fit$alpha", "alpha std. errors": "sqrt(diag(fit$valpha))"}
    results |= {"rows": "sum(fit$clusz)", "clusters": "length(fit$clusz)"}
    results["converged"] = "fit$error == 0"
