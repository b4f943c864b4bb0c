"""Seeded models, with their data, of the kinds that R scripts hold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

TERMS = [
    *("x", "z", "time", "g", "arm", "flag", "grade", "factor(time > 2)", "log(size)", "I(x^2)"),
    *("poly(z, 2)", "splines::ns(size, 2)", "scale(x)", "cut(z, 2)", "sqrt(size)", "x:z", "arm:x"),
    *("arm * time", "g/x", "flag * arm", "relevel(g, 'mid')", "pmin(x, 1)", "(x + z + time)^2"),
]
RESPONSES = {
    "gaussian()": ["normal", "log(positive)"],
    "binomial()": ["binary", "binary", "cbind(cases, trials - cases)"],
    "binomial(link = 'probit')": ["binary"],
    "binomial(link = 'cloglog')": ["binary"],
    "poisson()": ["count"],
    "Gamma(link = 'log')": ["positive"],
}
GLM_RESPONSES = {
    **RESPONSES,
    "binomial(link = 'cauchit')": ["answer", "I(normal > 0)"],
    "quasibinomial()": ["cbind(cases, trials - cases)", "answer"],
    "quasipoisson()": ["count"],
    "poisson(link = 'sqrt')": ["I(count + 2)"],
    "Gamma()": ["I(positive + 3)"],
    "gaussian(link = 'log')": ["I(positive + 1)"],
    "inverse.gaussian(link = 'log')": ["I(positive + 1)"],
    "quasi(link = 'log', variance = 'mu^2')": ["positive"],
    "MASS::negative.binomial(3)": ["count"],
}
# The responses of the other kinds of model. A kind that is not a function is a glm.
OTHER_KINDS = {
    "lm": {"gaussian()": ["normal", "log(positive)", "count", "I(normal > 0)"]},
    "glm_nb": {"log": ["I(count * trials)", "I(count * w)"], "sqrt": ["I((count + 2) * trials)"]},
    "tweedie": {
        "statmod::tweedie(var.power = 1.5, link.power = 0)": ["I(positive * count)"],
        "statmod::tweedie(1.1, 0)": ["count"],
        "statmod::tweedie(1.8, 1/3)": ["I(positive + 1)"],
        "statmod::tweedie(1.25)": ["I(positive + 3)"],
        "statmod::tweedie(2.5, 0)": ["I(positive + 1)"],
    },
}
STRUCTURES = {
    "gee": ["independence", "exchangeable", "AR-M", "stat_M_dep", "non_stat_M_dep", "unstructured"],
    "geeglm": ["independence", "exchangeable", "ar1", "unstructured"],
}


@dataclass(frozen=True)
class Model:
    function: str
    formula: str
    family: str
    expressions: dict  # Arguments that R evaluates in the data.
    constants: dict
    data: pd.DataFrame

    def r_call(self):
        arguments = [f"{name} = {code}" for name, code in self.expressions.items()]
        arguments += [f"{name} = {value!r}" for name, value in self.constants.items()]
        arguments += [f"{name} = {code}" for name, code in self.distribution.items()]
        head = f"{self.function.replace('glm_nb', 'MASS::glm.nb')}({self.formula}, data = d"
        return ", ".join([head, *arguments]) + ")"

    @property
    def distribution(self):
        """The argument that ``family`` goes to."""
        return {"lm": {}, "glm_nb": {"link": self.family}}.get(
            self.function, {"family": self.family}
        )


def generate(seed, number, kind=None):
    rng = np.random.default_rng([seed, number])

    def pick(options):
        return list(options)[rng.integers(len(options))]

    function = ("glm", "gee", "geeglm")[number % 3]
    responses = GLM_RESPONSES if function == "glm" else RESPONSES
    if kind is not None:
        function, responses = kind.replace("tweedie", "glm"), OTHER_KINDS[kind]
    is_gee = function in STRUCTURES
    family = pick(responses)
    terms = list(rng.choice(TERMS, rng.integers(1, 4), replace=False))
    has_rate = "poisson()" in family or family == "log" or family.endswith(" 0)")
    terms += ["offset(log(exposure))"] if has_rate and rng.random() < 0.4 else []
    terms += ["0"] if family == "gaussian()" and rng.random() < 0.2 else []
    expressions, constants = {}, {}
    if rng.random() < 0.2:
        expressions["subset"] = "id > 4"
    if function != "gee" and rng.random() < 0.25:
        expressions["weights"] = "w"
    if is_gee:
        expressions["id"] = "id"
        constants["corstr"] = pick(STRUCTURES[function])
        if constants["corstr"].endswith(("-M", "M_dep")):
            constants["Mv"] = pick([1, 1, 2])
    formula = f"{pick(responses[family])} ~ {' + '.join(terms)}"
    # R's gee and geeglm stop at an unused level, and geeglm at a missing value.
    data = _data(rng, unused_level=not is_gee, missing=function != "geeglm")
    return Model(function, formula, family, expressions, constants, data)


def _data(rng, unused_level, missing):
    count, visits = rng.integers(30, 90), rng.integers(3, 7)
    shortest = (visits, visits, 3, 1)[rng.integers(4)]
    sizes = rng.integers(shortest, visits + 1, count)
    cluster = np.repeat(np.arange(count), sizes)
    n = len(cluster)
    x, z = rng.normal(size=n), rng.uniform(-1, 1, n) * 10.0 ** rng.integers(-2, 3)
    arm = rng.choice(["drug", "Placebo"], count)[cluster]
    eta = 0.3 * x + 0.4 * (arm == "drug") + rng.normal(0, 0.5, count)[cluster] - 0.2
    binary, trials = rng.binomial(1, expit(eta)), rng.integers(2, 9, n)
    data = pd.DataFrame(
        {
            "id": cluster + 1,
            "time": np.concatenate([np.arange(size) + 1 for size in sizes]),
            "x": x,
            "z": z,
            "arm": arm,
            "g": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "unused", "mid", "hi"]),
            "grade": pd.Categorical(rng.choice(list("abc"), n), ordered=True),
            "flag": rng.random(n) < 0.5,
            "size": rng.gamma(4, 2, n),
            "exposure": rng.uniform(0.5, 2, n),
            "w": rng.integers(1, 4, n),
            "normal": (eta + rng.normal(size=n)) * 10.0 ** rng.integers(-2, 3),
            "binary": binary,
            "answer": pd.Categorical(np.where(binary, "yes", "no")),
            "trials": trials,
            "cases": rng.binomial(trials, expit(eta)),
            "count": rng.poisson(np.exp(eta + 1)),
            "positive": rng.gamma(3, np.exp(eta) / 3),
        }
    )
    if not unused_level:
        data["g"] = data.g.cat.remove_unused_categories()
    if missing and rng.random() < 0.25:
        data.loc[rng.random(n) < 0.04, ["x", "g"]] = np.nan
    return data
