"""A GEE on a Dask frame equals the fit in memory, which the other tests compare with R."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pygeesel as pg
from pygeesel.algebra.normal import NormalEquations
from tests.partitioned.frames import cut_at, outcome
from tests.partitioned.gee_data import assert_close, assert_same_gee, both_fits, visits

BALANCED, RAGGED = visits(), visits(70, kept=0.8, seed=1)
STRUCTURES = [
    {"corstr": "independence"},
    {"corstr": "exchangeable"},
    {"corstr": "ar1"},
    {"corstr": "AR-M", "Mv": 2},
    {"corstr": "stat_M_dep", "Mv": 2},
    {"corstr": "non_stat_M_dep", "Mv": 2},
    {"corstr": "unstructured"},
    {"corstr": "fixed", "R": 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))},
]
MODELS = [("y", "gaussian"), ("ill", "binomial"), ("count", "poisson")]
ESTIMATORS = ["gee", "geepack", "pseudolikelihood"]
USUAL = {"formula": "count ~ x + arm", "id": "id", "family": "poisson"}


def cuts_of(data):
    """A partition without rows, one of a single row, and clusters that are cut in two."""
    return cut_at(data, [1, 1, len(data) // 2 + 1])


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda each: each["corstr"])
def test_each_structure_and_estimator_with_missed_visits(structure, estimator):
    function = pg.geeglm if estimator == "geepack" else pg.gee
    options = {"waves": "visit", "weights": "w", "estimator": estimator, **structure}
    options |= {"formula": "y ~ x + arm", "id": "id"}
    fit, _ = assert_same_gee(function, RAGGED, cut_at(RAGGED, [99]), True, **options)
    assert fit.converged


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 200), max_size=3),
    st.sampled_from([BALANCED, RAGGED]).map(lambda data: [data]),
    st.sampled_from(["sorted", "reversed", "scattered"]),
    st.sampled_from(STRUCTURES),
    st.sampled_from(MODELS),
    st.fixed_dictionaries(
        {"estimator": st.sampled_from(ESTIMATORS)},
        optional={
            "waves": st.just("visit"),
            "weights": st.just("2 * w"),
            "offset": st.just("z / 10"),
            "subset": st.just("z > 0.3"),
            "scale_fix": st.just(True),
        },
    ),
)
def test_any_partitioning_gives_the_fit_in_memory(cuts, held, order, structure, model, options):
    data = held[0]
    data = {"sorted": data, "reversed": data[::-1], "scattered": data.sort_values("z")}[order]
    options |= {"formula": f"{model[0]} ~ x + arm", "family": model[1], "id": "id", **structure}
    assert_same_gee(pg.geeglm, data, cut_at(data, cuts), **options)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_ar1_over_distances(estimator):
    options = {"waves": "day", "spacing": "distance", "corstr": "ar1", "estimator": estimator}
    fit, _ = assert_same_gee(pg.geeglm, RAGGED, cut_at(RAGGED, [99]), **USUAL, **options)
    assert 0 < fit.alpha.iloc[0] < 1


@pytest.mark.parametrize(
    ("function", "extra", "corstr"),
    [(pg.gee, 1, "exchangeable"), (pg.gee, 1, "ar1"), (pg.geeglm, 2, "ar1")],
)
def test_an_iteration_is_one_pass(function, extra, corstr):
    frame, options = cut_at(RAGGED, [99]), {**USUAL, "corstr": corstr}
    tight = {"tol" if function is pg.gee else "epsilon": 1e-10}
    fit, _ = assert_same_gee(function, RAGGED, frame, **options, **tight)
    once = function(data=frame, **{**options, "corstr": "independence"})
    assert once.iterations == 1
    assert fit.traffic.passes - (once.traffic.passes - 2) <= fit.iterations + extra


@pytest.fixture(scope="module")
def fits():
    options = {"corstr": "exchangeable", "weights": "w", "offset": "z / 10"}
    return assert_same_gee(pg.geeglm, RAGGED, cuts_of(RAGGED), **USUAL, **options)


NEW = pd.DataFrame({"x": [0.0, 1.0], "arm": ["a", "c"], "z": [1.0, 2.0]})
IN_PLACE = {
    **{
        name: lambda fit, name=name: fit.tidy(True, vcov=name)
        for name in ("kc", "md", "fg", "morel", "jack", "j1s", "CR2")
    },
    "HTZ": lambda fit: fit.wald_test("arm", vcov="CR2").p_value,
    "nuisance": lambda fit: pd.concat([fit.summary().dispersion, fit.summary().corr]),
    "jackknifed nuisance": lambda fit: fit.update(std_err="jack").summary().corr,
    "geese": lambda fit: [fit.geese[f"valpha{end}"] for end in ("", "_naiv", "_stab", "_ajs")],
    "glance": lambda fit: fit.glance(),
    "confint": lambda fit: fit.confint(),
    "loglik": lambda fit: fit.loglik,
    "anova": lambda fit: fit.anova(),
    "type 3": lambda fit: fit.anova(type=3),
    "score tests": lambda fit: fit.drop1(test="score"),
    "nested models": lambda fit: fit.anova(fit.update(". ~ . - arm"), test="score"),
    "criteria": lambda fit: pg.criteria(fit),
    "qic": lambda fit: pg.qic(fit),
    "QIC": lambda fit: pg.QIC(fit),
    "predict": lambda fit: fit.predict(NEW, "response", se_fit=True)[:2],
    "means": lambda fit: pg.emmeans(fit, "arm").tidy(),
    "update": lambda fit: fit.update(corstr="ar1").coefficients,
    "residuals": lambda fit: fit.residuals(),
    "fitted values": lambda fit: fit.fitted_values,
    "hatvalues": lambda fit: fit.hatvalues(),
    "Cook": lambda fit: fit.cooks_distance(),
}


@pytest.mark.parametrize("name", IN_PLACE)
def test_what_follows_the_fit_collects_nothing(fits, name):
    (ours, said), (whole, expected) = (outcome(IN_PLACE[name], fit) for fit in fits)
    assert said == expected
    assert_close(ours, whole)


COLLECTING = {
    "vcov": lambda fit: fit.vcov("fij"),
    "simulate": lambda fit: fit.simulate(2, seed=1),
    "add1": lambda fit: fit.add1("~ . + z"),
    "step": lambda fit: pg.step(fit, trace=False).coefficients,
    "infls": lambda fit: fit.geese.infls,
    "summary": lambda fit: fit.update(estimator="pseudolikelihood").summary().corr,
}


@pytest.mark.parametrize("name", COLLECTING)
def test_what_needs_the_rows_collects_them_with_a_warning(name):
    data = visits(25)
    fit, whole = both_fits(pg.geeglm, data, cut_at(data, [50]), **USUAL, corstr="ar1")
    with pytest.warns(pg.PygeeselWarning, match=f"collected in memory.*{name} needs all the rows"):
        found = COLLECTING[name](fit)
    assert_close(found, COLLECTING[name](whole))


def test_plots_and_r_scripts_collect(tmp_path):
    pytest.importorskip("matplotlib")
    fit, whole = both_fits(pg.gee, BALANCED, cuts_of(BALANCED), **USUAL, corstr="ar1")
    with pytest.warns(pg.PygeeselWarning, match="collected in memory"):
        script = fit.to_r(tmp_path / "ours")
    assert script.read_text() == whole.to_r(tmp_path / "whole").read_text()
    ours, theirs = (each.plot().axes[0].collections[0].get_offsets() for each in (fit, whole))
    assert_close(ours, theirs)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"corstr": "userdefined", "zcor": np.ones(300)}, "zcor"),
        ({"corstr": "nested", "subcluster": "visit > 1"}, "nested"),
        ({"method": "firth"}, "firth"),
        ({"corstr": "fixed", "R": 1.6 * np.eye(4) - 0.6, "indefinite": "keep"}, "not positive"),
    ],
)
def test_a_fit_that_sums_cannot_give_is_collected_or_refused(options, cause, monkeypatch):
    options = {"formula": "ill ~ x", "family": "binomial", "id": "id", **options}
    fit, said = outcome(pg.gee, data=cuts_of(BALANCED), **options)
    assert sum("was collected in memory" in text and cause in text for text in said) == 1
    assert_close(fit.coefficients, outcome(pg.gee, data=BALANCED, **options)[0].coefficients)
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "1e-5")
    monkeypatch.setattr("pygeesel.runtime.memory._ALWAYS_FITS", 0)
    with pytest.raises(pg.DataError, match=f"Collecting the Dask frame.*{cause}.*sample"):
        pg.gee(data=cuts_of(BALANCED), **options)


def test_values_by_cluster_are_refused_beyond_memory_and_can_be_had_lazily(fits, monkeypatch):
    assert_close(fits[0].per_cluster().compute().reset_index(drop=True), fits[1].per_cluster())
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "1e-6")
    monkeypatch.setattr("pygeesel.runtime.memory._ALWAYS_FITS", 0)
    with pytest.raises(pg.DataError, match=r"value for each cluster.*per_cluster\(\)"):
        fits[0].cooks_distance()


def test_scattered_clusters_keep_their_order_and_labels():
    data = RAGGED.sort_values("z").assign(
        name=lambda d: ("p" + d["id"].astype(str)).astype("string")
    )
    for id in ("id", "name", ["arm", "id"]):
        fit, whole = both_fits(pg.gee, data, cut_at(data, [80]), **{**USUAL, "id": id})
        ours, theirs = fit.hatvalues(), whole.hatvalues()
        assert_close(ours if id == "id" else ours[theirs.index], theirs)


def _with(**columns):
    return RAGGED.assign(**columns)


AWKWARD = {
    "powers of the year": (RAGGED, {"formula": "y ~ x + year + I(year^2)", "family": "gaussian"}),
    "aliased": (RAGGED, {"formula": "count ~ x + I(2 * x) + poly(z, 2)"}),
    "deleted visits": (_with(x=lambda d: d["x"].where(d["z"] > 0.5)), {"corstr": "ar1"}),
    "zero weights": (_with(w=lambda d: d["w"] * (d["id"] > 5)), {"weights": "w"}),
    "zero weights in gee": (_with(w=lambda d: d["w"] - 0.5), {"weights": "w", "estimator": "gee"}),
    "trials": (RAGGED, {"formula": "cbind(count, 3) ~ x", "family": "binomial"}),
    "single rows": (_with(id=np.arange(len(RAGGED))), {}),
    "some partition without pairs": (
        _with(id=lambda d: np.where(np.arange(len(d)) > 111, d["id"], np.arange(len(d)) - 200)),
        {"corstr": "unstructured"},
    ),
    "one cluster": (_with(id=1), {}),
    "a visit twice": (_with(visit=lambda d: d["visit"] // 2), {"waves": "visit", "corstr": "ar1"}),
    "harmless ties": (_with(visit=lambda d: d["visit"] // 2), {"waves": "visit"}),
    "runs": (_with(id=lambda d: d["id"] % 5), {"id_runs": True}),
    "too long a lag": (RAGGED, {"corstr": "stat_M_dep", "Mv": 4}),
    "indefinite": (RAGGED, {"corstr": "fixed", "R": 1.6 * np.eye(4) - 0.6}),
    "unconverged": (RAGGED, {"maxit": 1}),
    "few clusters": (RAGGED[RAGGED["id"] < 12], {}),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_get_the_same_numbers_warnings_and_errors(name):
    data, options = AWKWARD[name]
    options = {**USUAL, "corstr": "exchangeable", **options}
    assert_same_gee(pg.geeglm, data, cuts_of(data), True, **options)


def test_the_criteria_and_corrections_of_nearly_collinear_columns():
    options = {"formula": "y ~ x + year + I(year^2)", "id": "id", "corstr": "ar1"}
    fit, whole = both_fits(pg.gee, RAGGED, cuts_of(RAGGED), **options)
    assert_close(pg.criteria(fit), pg.criteria(whole))
    assert_close(fit.vcov("md"), whole.vcov("md"))


def test_a_tie_in_one_partition_sets_the_waves_aside_in_all():
    data = RAGGED[::-1].assign(visit=lambda d: d["visit"].where(d["id"] > 3, 0))
    options = {**USUAL, "waves": "visit", "corstr": "exchangeable"}
    fit, whole = both_fits(pg.gee, data, cuts_of(data), **options)
    assert_close(pg.criteria(fit), pg.criteria(whole))


@pytest.mark.parametrize("corstr", ["independence", "exchangeable"])
def test_separation_gets_the_same_caution(corstr):
    data = RAGGED.assign(ill=RAGGED["ill"] * (RAGGED["arm"] != "c").astype(int))
    options = {"formula": "ill ~ x + arm", "family": "binomial", "id": "id", "corstr": corstr}
    with pytest.warns(pg.PygeeselWarning, match="Separation by 'armc'"):
        whole = pg.gee(data=data, **options, maxiter=3, tol=0.1)
    fit, _ = both_fits(pg.gee, data, cuts_of(data), **options, maxiter=3, tol=0.1)
    assert fit.iterations == whole.iterations
    assert_close(fit.coefficients[:3], whole.coefficients[:3])


def test_the_triangles_take_over_where_the_normal_equations_fail(monkeypatch):
    class Failing(NormalEquations):
        def solve(self, sums):
            return None

    monkeypatch.setattr("pygeesel.marginal.partitioned.problem.NormalEquations", Failing)
    fit, _ = assert_same_gee(pg.gee, RAGGED, cuts_of(RAGGED), **USUAL, corstr="ar1")
    assert fit.converged


@pytest.mark.parametrize(("cut", "warnings"), [(100, 0), (101, 1)])
def test_a_pickle_outlives_the_fit_and_the_rows_that_it_moved(cut, warnings):
    stored, said = outcome(pickle.dumps, pg.gee(data=cut_at(BALANCED, [cut]), **USUAL))
    assert sum("collected in memory" in text for text in said) == warnings
    gc.collect()
    assert str(pickle.loads(stored).summary()) == str(pg.gee(data=BALANCED, **USUAL).summary())


def test_a_cluster_of_full_leverage_is_named_and_cr2_allows_for_it():
    data = RAGGED.assign(own=(RAGGED["id"] == 40) * 1.0, near=np.where(RAGGED["id"] == 9, 99, 0))
    options = {**USUAL, "formula": "y ~ own + I(x + near)", "family": "gaussian"}
    fit, whole = both_fits(pg.gee, data, cuts_of(data), **options, corstr="exchangeable")
    with pytest.raises(pg.FitError, match="The cluster id = 40 alone decides"):
        fit.vcov("md")
    (ours, said), (theirs, expected) = (outcome(f.tidy, True, vcov="CR2") for f in (fit, whole))
    assert said == expected
    assert_close(ours, theirs)


@pytest.mark.parametrize(
    ("site", "corstr"), [("id %/% 4", "ar1"), ("(id + (id > 200) * visit) %% 60", "exchangeable")]
)
def test_a_large_factor_whose_levels_hold_clusters_or_cross_them(site, corstr, monkeypatch):
    monkeypatch.setattr("pygeesel.formula.layout._FEWEST_CELLS", 20_000)
    data, options = (
        visits(240),
        {**USUAL, "formula": f"y ~ x + factor({site})", "family": "gaussian"},
    )
    fit, whole = assert_same_gee(pg.gee, data, cut_at(data, [50, 601]), **options, corstr=corstr)
    assert fit._model.is_compressed
    assert_close(fit.vcov("kc"), whole.vcov("kc"))
    assert_close(pg.criteria(fit), pg.criteria(whole))


@pytest.mark.parametrize("data", [BALANCED, RAGGED], ids=["balanced", "ragged"])
def test_the_candidates_of_a_selection_share_their_passes(data):
    candidates = ["independence", "exchangeable", "ar1", "stationary", "unstructured"]
    options, frame = {**USUAL, "candidates": candidates, "waves": "visit"}, cuts_of(data)
    ours, whole = both_fits(pg.select_corstr, data, frame, **options)
    assert str(ours) == str(whole)
    assert_close(ours.table, whole.table)
    counts = [fit.iterations for fit in whole.fits.values()]
    assert [fit.iterations for fit in ours.fits.values()] == counts
    alone = pg.select_corstr(data=frame, **{**options, "candidates": ["independence"]})
    assert ours.fit.traffic.passes <= alone.fit.traffic.passes + 2 * max(counts) + 1
    with pytest.warns(pg.PygeeselWarning, match="stability needs all the rows"):
        shares = ours.stability(2, seed=1)
    assert_close(shares, whole.stability(2, seed=1))


def test_a_candidate_that_fails_leaves_the_others():
    options = {"candidates": ["fixed", "ar1", "AR-M"], "R": 1.6 * np.eye(4) - 0.6, "Mv": 5}
    ours, whole = both_fits(pg.select_corstr, BALANCED, cuts_of(BALANCED), **USUAL, **options)
    assert ours.failures == whole.failures
    assert list(ours.fits) == ["ar1"]


def test_the_empirical_likelihood_of_many_clusters_says_that_sums_cannot_give_it(monkeypatch):
    monkeypatch.setattr("pygeesel.selection.partitioned._FEW_BYTES", 0)
    frame, whole = cuts_of(BALANCED), pg.select_corstr(data=BALANCED, **USUAL)
    ours = pg.select_corstr(data=frame, **USUAL)
    assert ours.table.loc[["EAIC", "EBIC"]].isna().all(axis=None)
    assert "cannot be had from sums" in " ".join(str(ours).split())
    with pytest.warns(pg.PygeeselWarning, match="each of 50 clusters was collected"):
        asked = pg.select_corstr(data=frame, **USUAL, criterion="EBIC")
    assert_close(asked.table, whole.table)
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "1e-6")
    assert "would not fit" in pg.criteria(ours.fit).attrs["undefined"]["EAIC"]
