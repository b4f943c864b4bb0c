"""Generated models, with submodels for the scale and the correlation, against live R."""

from dataclasses import replace

import numpy as np
import pytest

import pygeesel as pg
from tests.marginal.geese.agreement import assert_same
from tests.porting.generate import generate
from tests.porting.generated_models import HANGS, fit_in_r
from tests.traps.fitters import said

SCALE_TERMS = [
    "1",
    "arm",
    "flag",
    "0 + factor(time > 2)",
    "arm + time",
    "g",
    "x + offset(exposure)",
]


def generated(seed, number):
    """Return one of geeglm's models as a call of geese."""
    model, rng = generate(seed, 3 * number + 2), np.random.default_rng([seed, number, 1])
    terms = rng.choice(SCALE_TERMS)
    links = {"sca.link": "log" if "x" in terms else str(rng.choice(["identity", "log"]))}
    links["cor.link"] = str(rng.choice(["identity", "fisherz"]))
    # R's geese takes no cbind(), and its error of alpha is wrong unless lone rows come first.
    formula = model.formula.replace("cbind(cases, trials - cases)", "binary")
    alone = model.data.groupby("id").id.transform("size") == 1
    return replace(
        model,
        function="geese",
        formula=formula,
        expressions=model.expressions | {"sformula": f"~ {terms}"},
        constants=model.constants | links,
        data=model.data.iloc[np.argsort(~alone, kind="stable")],
    )


def outcome(model, r):
    arguments = {"family": model.family, "indefinite": "keep", **model.expressions}
    arguments |= {name.replace(".", "_"): value for name, value in model.constants.items()}
    try:
        fit = said(pg.geese, model.formula, data=model.data, **arguments)[0]
    except pg.FitError:
        fit = None
    if fit is not None and fit.coefficients.isna().any():
        return "aliased columns, which R's geese cannot have"
    if fit_in_r(model, r) == HANGS or r("fit$error != 0 || anyNA(fit$gamma)"):
        return "only R fails" if fit is not None and fit.converged else "neither converges"
    assert_same(fit, r)
    return "equal"


@pytest.mark.parametrize("first", [0, 20])
def test_generated_models_equal_rs(r, first):
    outcomes = [outcome(generated(1, number), r) for number in range(first, first + 20)]
    assert outcomes.count("equal") >= 17
