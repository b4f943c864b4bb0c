"""``gee`` with ``method="firth"``, through the entry point of ``marginal.firth``."""

import inspect

import pygeesel as pg
from pygeesel.inference.call import Call
from pygeesel.marginal import firth
from pygeesel.marginal.preparation import prepare
from pygeesel.marginal.structures import structure

_PLAIN = inspect.signature(pg.gee)
_METHOD = inspect.Parameter("method", inspect.Parameter.KEYWORD_ONLY, default=None)


def gee(*arguments, **options):
    bound = gee.__signature__.bind(*arguments, **{"method": "firth", **options})
    bound.apply_defaults()
    given = bound.arguments
    chosen = structure(given["corstr"], given["Mv"], R=given["R"], zcor=given["zcor"])
    controls = {name: given[name] for name in ("estimator", "tol", "maxiter", "scale_fix")}
    controls |= {"scale_value": given["scale_value"], "keep": given["indefinite"] == "keep"}
    prepared = prepare(
        given, "b", given["zcor"] is not None, extras={"subcluster": given["subcluster"]}
    )
    analysis = firth.analyse(prepared, chosen, "maxiter", None, **controls)
    return pg.GeeFit(analysis, Call.record(gee, given))


gee.__signature__ = _PLAIN.replace(parameters={**_PLAIN.parameters, "method": _METHOD}.values())
