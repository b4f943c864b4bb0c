"""``ordLORgee``, ``nomLORgee`` and ``intrinsic_pars``, with the arguments of R's multgee."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arguments import positive, whole
from pygeesel.errors import DataError, choose, listed, warn
from pygeesel.formula.table import as_table
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.inference.categories.links import ORDINAL_LINKS, category_family
from pygeesel.marginal.multinomial import association
from pygeesel.marginal.multinomial.analysis import Prepared
from pygeesel.marginal.multinomial.preparation import (
    read_categories,
    read_design,
    read_model,
    read_visits,
)
from pygeesel.marginal.multinomial.result import MultinomialFit
from pygeesel.runtime import serial_blas


@explained
def ordLORgee(
    formula: Any,
    data: Any = None,
    id: Any = None,
    repeated: Any = None,
    link: str = "logit",
    LORstr: str = "category.exch",
    LORem: str = "3way",
    LORterm: Any = None,
    add: float = 0,
    homogeneous: bool = True,
    subset: Any = None,
    tolerance: float = 1e-3,
    maxiter: int = 15,
    *,
    offset: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> MultinomialFit:
    """Fit a GEE to an ordinal response (Touloumis, Agresti & Kateri 2013), as multgee does.

    The model is link P(Y <= j) = beta_j0 + x'beta, so **a positive slope favours the low
    categories**. That is the opposite of the sign in ``MASS::polr``.

    Parameters
    ----------
    formula : str
        An R formula. The response has three or more categories: numbers, or a factor's levels.
    data : data frame
        Rows with a missing value in anything that the model uses are dropped.
    id : str, array or list of str
        The cluster of each row. The rows need not be sorted.
    repeated : str or array, optional
        The visit of each row. Without it, the rows of a cluster are its first visits.
    link : {"logit", "probit", "cloglog", "cauchit", "acl"}
        ``"acl"`` models the log odds of each category against the next.
    LORstr : {"category.exch", "uniform", "time.exch", "RC", "independence", "fixed"}
        The local odds ratios between two visits. The first two have one for all categories, and
        the next two estimate a score for each. ``"uniform"`` and ``"time.exch"`` are the same for
        all pairs of visits.
    LORem : {"3way", "2way"}
        Whether those two are fitted to all the pairs' tables at once, or to each and averaged.
    LORterm : matrix, optional
        For ``"fixed"``: a row for each pair of visits (1-2, 1-3, ..., 2-3, ...), or one for all.
        It holds a J x J table with the wanted odds ratios, column by column.
    add : float
        Added to every cell of the tables, if any cell is empty.
    homogeneous : bool
        Whether a category has the same score at both visits of a pair.
    subset, offset, contrasts, env : optional
        As in :func:`glm`. The offset is added to each linear predictor.
    tolerance, maxiter : float, int
        The iteration stops when no coefficient changes by more than the share ``tolerance``.

    Returns
    -------
    MultinomialFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().eval("grade = 1 + (y > 2) + (y > 7)")
    >>> fit = pg.ordLORgee("grade ~ lbase + trt", trial, "subject", "period", LORstr="uniform")
    >>> fit.coefficients.index.tolist()
    ['beta10', 'beta20', 'lbase', 'trtprogabide']
    """
    given = dict(locals())
    return _fit(ordLORgee, choose("link", link, ORDINAL_LINKS), given)


@explained
def nomLORgee(
    formula: Any,
    data: Any = None,
    id: Any = None,
    repeated: Any = None,
    LORstr: str = "time.exch",
    LORem: str = "3way",
    LORterm: Any = None,
    add: float = 0,
    homogeneous: bool = True,
    subset: Any = None,
    tolerance: float = 1e-3,
    maxiter: int = 15,
    *,
    offset: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> MultinomialFit:
    """Fit a GEE to a nominal response (Touloumis, Agresti & Kateri 2013), as multgee does.

    The model is log P(Y = j) / P(Y = J) = beta_j0 + x'beta_j, so **the baseline is the last
    category**, and not the first as in ``nnet::multinom``. The response may also be text. The
    arguments not listed here are as in :func:`ordLORgee`.

    Parameters
    ----------
    LORstr : {"time.exch", "RC", "independence", "fixed"}

    Returns
    -------
    MultinomialFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().eval("grade = 1 + (y > 2) + (y > 7)")
    >>> pg.nomLORgee("grade ~ lbase", trial, "subject", "period").coefficients.index.tolist()
    ['beta10', 'lbase:1', 'beta20', 'lbase:2']
    """
    return _fit(nomLORgee, "bcl", dict(locals()))


def prepare(link: str, given: Mapping[str, Any]) -> Prepared:
    """Build the model and the clusters from a call's arguments, and fit under independence."""
    design = read_design(given["formula"], given)
    return Prepared.of(read_model(design, category_family(link)), read_visits(design))


def _fit(function: Any, link: str, given: Mapping[str, Any]) -> MultinomialFit:
    names = ("LORstr", "LORem", "LORterm", "add", "homogeneous")
    structure = association.Structure.read(link != "bcl", *(given[name] for name in names))
    controls = positive("tolerance", given["tolerance"]), whole("maxiter", given["maxiter"])
    prepared = prepare(link, given)
    if structure.name != "independence":
        prepared.visits.check()
    analysis = prepared.analyse(prepared.associate(structure), *controls)
    return MultinomialFit(analysis, Call.record(function, given))


@explained
def intrinsic_pars(
    y: str, data: Any, id: Any, repeated: Any = None, rscale: str = "ordinal"
) -> pd.Series:
    """Return the strength of association of each pair of visits (multgee's ``intrinsic.pars``).

    If the values are alike, one set of local odds ratios serves all pairs: ``"uniform"`` or
    ``"time.exch"``.

    Parameters
    ----------
    y : str
        The response, as a column or an R expression.
    data, id, repeated
        As in :func:`ordLORgee`.
    rscale : {"ordinal", "nominal"}
        The value is the log local odds ratio of ``"category.exch"``, or else the sum of squares of
        the centred homogeneous scores of ``"RC"``.

    Returns
    -------
    Series
        Labelled by the two visits. It is NaN, with a warning, where a table is too sparse.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().eval("grade = 1 + (y > 2) + (y > 7)")
    >>> pg.intrinsic_pars("grade", trial, "subject", "period").index.tolist()
    ['1-2', '1-3', '1-4', '2-3', '2-4', '3-4']
    """
    is_ordinal = choose("rscale", rscale, ("ordinal", "nominal")) == "ordinal"
    if not isinstance(y, str) or "~" in y:
        raise DataError("y must name the response, as in y='score'. No covariates are used.")
    response = f"`{y}`" if y in as_table(data) and not y.isidentifier() else y
    design = read_design(f"{response} ~ 1", {"data": data, "id": id, "repeated": repeated})
    (codes, levels), visits = read_categories(design, is_ordinal), read_visits(design)
    visits.check()
    in_order = visits.grouping.sorted(codes).astype(np.int64)
    counts = association.visit_tables(in_order, len(levels), visits.grouping.clusters)
    with serial_blas():
        values = association.intrinsic_parameters(counts, is_ordinal)
    result = pd.Series(values, association.pair_labels(visits.labels))
    if lost := result.index[result.isna()].tolist():
        warn(
            f"The tables of the visits {listed(lost)} have too many empty cells for a finite "
            "estimate. Merge rare categories, or use a structure that all pairs share."
        )
    if not is_ordinal and (wrong := result.index[association.is_negative(counts[:, None])]).size:
        warn(
            f"The responses at the visits {listed(wrong.tolist())} are negatively associated, "
            "which homogeneous scores cannot express, so their values are too small."
        )
    return result
