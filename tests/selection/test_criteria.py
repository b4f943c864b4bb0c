from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg

DENSE_R = str(Path(__file__).parents[2] / "r_reference" / "criteria.R")
MODEL = "y ~ lbase + trt + lage"
TIGHT = {"tol": 1e-10, "maxiter": 200}

# Independence, exchangeable and AR(1), from R's gee 4.13-25 on the trial without subject 49.
REFERENCE = """
QIC -935.856 -935.856 -925.498
CIC 7.14411 7.14411 6.13928
SC 228.000 227.674 239.564
RJ 2.84050 0.116629 0.295335
Delta1 1.15752 0.146852 0.113135
Delta2 1.70979 0.914736 0.818657
G 7.10015 5.88920 7.16289
GPC 956.895 926.882 929.494
GAIC 964.895 936.882 939.494
GBIC 973.137 947.184 949.797
EAIC 40.8272 18.2083 11.6623
EBIC 49.0689 28.5105 21.9646
PT 2.45821 2.45821 2.34723
WR 0.134990 0.134990 0.113066
RMR 0.729718 0.729718 0.681278
PAC 0.526312 0.209701 0.0991235
"""


def test_the_epilepsy_table_holds_to_its_printed_digits(epilepsy, vector_level):
    chosen = pg.select_corstr(MODEL, "subject", epilepsy.query("subject != 49"), "poisson")
    for name, *printed in map(str.split, REFERENCE.strip().splitlines()):
        assert [f"{value:#.6g}" for value in chosen.table.loc[name]] == printed, name
    assert [f"{fit.scale:.5f}" for fit in chosen.fits.values()] == ["4.21527", "4.21527", "4.26986"]
    lag_one = [np.asarray(fit.working_correlation)[0, 1] for fit in chosen.fits.values()]
    assert np.round(lag_one, 6).tolist() == [0, 0.329516, 0.446097]


def test_criteria_equal_the_recorded_dense_r_version(epilepsy, recorded):
    cases = recorded("criteria")["criteria"]
    assert len(cases) == 32
    for case in cases:
        model = (case["formula"], "subject", epilepsy, case["family"], case["corstr"])
        ours = pg.criteria(pg.gee(*model, subset=case["subset"], **TIGHT))
        theirs = [np.nan if value == "NA" else float(value) for value in case["values"].values()]
        assert list(ours.index) == list(case["values"])
        assert_allclose(ours, theirs, rtol=1e-7, err_msg=str(case))


def geeglm_case(case, epilepsy):
    model = (case["formula"], case["family"], epilepsy, "subject")
    return pg.geeglm(*model, corstr=case["corstr"], subset=case["subset"], epsilon=1e-10, maxit=200)


def test_qic_equals_geepacks_in_its_convention(epilepsy, recorded):
    cases = [case for case in recorded("criteria")["qic"] if "Gamma" not in case["family"]]
    assert len(cases) == 24
    for case in cases:
        ours = pg.qic(geeglm_case(case, epilepsy), "geepack")
        assert ours.to_dict() == pytest.approx(case["values"], rel=1e-6), case


def test_gamma_qic_uses_the_true_quasi_likelihood_and_says_so(epilepsy, recorded):
    case = next(case for case in recorded("criteria")["qic"] if "Gamma" in case["family"])
    fit = geeglm_case(case, epilepsy)
    with pytest.warns(pg.PygeeselWarning, match="not its quasi-likelihood"):
        ours = pg.qic(fit, "geepack")
    y, mu = epilepsy.y + 1, fit.fitted_values
    assert ours["CIC"] == pytest.approx(case["values"]["CIC"], rel=1e-6)
    assert ours["Quasi Lik"] == pytest.approx(np.sum(-y / mu - np.log(mu)))
    assert case["values"]["Quasi Lik"] == pytest.approx(np.sum(-y / (mu - np.log(mu))))


@pytest.mark.parametrize("extra", ["weights = period", "scale.fix = TRUE", "offset = lage"])
def test_qic_follows_live_geepack_with_its_options(r, epilepsy, extra):
    theirs = r(
        f"""as.list(geepack::QIC(geepack::geeglm(y ~ lbase + period, poisson, d, id = subject,
            corstr = "ar1", {extra}, control = geepack::geese.control(epsilon = 1e-10))))""",
        d=epilepsy,
    )
    name, value = extra.split(" = ")
    option = {name.replace(".", "_"): value == "TRUE" or value}
    fit = pg.geeglm(
        "y ~ lbase + period", "poisson", epilepsy, "subject", corstr="ar1", epsilon=1e-10, **option
    )
    assert pg.qic(fit, "geepack").to_dict() == pytest.approx(theirs, rel=1e-6)


def test_pans_qic_is_the_criterion_and_the_constant_shifts_three(epilepsy):
    fit = pg.gee(MODEL, "subject", epilepsy, "poisson", "ar1")
    plain, shared = pg.criteria(fit), ["QIC", "QICu", "CIC"]
    assert_allclose(pg.qic(fit)[shared], plain[shared])
    shift = pg.criteria(fit, constant=True) - plain
    assert_allclose(shift, 236 * np.log(2 * np.pi) * shift.index.isin(["GPC", "GAIC", "GBIC"]))


@pytest.mark.parametrize("function", [pg.gee, pg.geeglm])
@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "stationary", "unstructured"])
def test_missed_visits_and_weights_equal_the_live_dense_version(r, epilepsy, function, corstr):
    rng = np.random.default_rng(3)
    d = epilepsy.assign(w=rng.uniform(1, 1.5, 236))[rng.random(236) < 0.85]
    columns = {"id": "subject", "waves": "period", "weights": "w"}
    shuffled = d.sample(frac=1, random_state=1)
    with pytest.warns(pg.PygeeselWarning):
        fit = function(MODEL, data=shuffled, family="poisson", corstr=corstr, **columns)
    theirs = r(
        """source(path, local = TRUE)
        dense_criteria(model.matrix(y ~ lbase + trt + lage, d), d$y, d$subject, d$period,
                       poisson(), beta, phi, R, q, d$w)""",
        path=DENSE_R,
        d=d,
        beta=fit.coefficients,
        phi=fit.scale * (d.w.mean() if function is pg.geeglm else 1),  # geepack divides by sum(w).
        R=np.asarray(fit.working_correlation),
        q=len(fit.alpha),
    )
    assert_allclose(pg.criteria(fit), theirs, rtol=1e-7)


@given(shift=st.floats(-1e5, 1e5), stretch=st.floats(1e-4, 1e4))
def test_criteria_do_not_depend_on_how_a_covariate_is_scaled(epilepsy, shift, stretch):
    moved = epilepsy.assign(period=stretch * (epilepsy.period + shift))
    plain, ours = (
        pg.criteria(pg.gee("y ~ lbase + period", "subject", d, "poisson", "ar1", tol=1e-9))
        for d in (epilepsy, moved)
    )
    assert_allclose(ours, plain, rtol=1e-6)


def test_a_term_for_one_cluster_leaves_the_likelihood_of_the_others(epilepsy):
    # That cluster's own score is zero, so the sandwich is singular and the score restricts nothing.
    with pytest.warns(pg.PygeeselWarning, match="degenerate"):
        fit = pg.gee("y ~ I(subject == 3)", "subject", epilepsy, "poisson", tol=1e-10)
    e = ((epilepsy.y - fit.fitted_values) / np.sqrt(fit.fitted_values)).to_numpy().reshape(59, 4)
    lags = [(e[:, lag:] * e[:, :-lag]).sum(axis=1) for lag in (1, 2, 3)]
    rest = pg.el_test(np.column_stack([e.sum(axis=1), *lags]), 0).statistic
    values = pg.criteria(fit)
    assert (values["Delta2"], values["WR"]) == (np.inf, 0)
    assert values["EAIC"] == pytest.approx(rest + 4)


def test_huge_clusters_get_the_criteria_that_need_no_matrix_of_visits():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"id": np.repeat(range(6), 10_000), "y": rng.normal(size=60_000)})
    d["y"] += d.id / 10
    values = pg.criteria(pg.gee("y ~ 1", "id", d, corstr="exchangeable"))
    assert set(values.index[values.isna()]) == {"G", "PAC", "EAIC", "EBIC"}
    assert "more than 1,000 visits" in values.attrs["undefined"]["G"]


def test_criteria_are_the_same_for_any_thread_count():
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"id": np.repeat(range(30_000), 4), "x": rng.normal(size=120_000)})
    d["y"] = rng.poisson(np.exp(0.2 * d.x + np.repeat(rng.normal(0, 0.3, 30_000), 4)))
    tables = []
    for threads in (1, 3):
        pg.set_threads(threads)
        tables.append(pg.select_corstr("y ~ x", "id", d, "poisson").table)
    pg.set_threads(None)
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_other_fits_and_conventions_are_refused(epilepsy):
    with pytest.raises(pg.DataError, match="needs a fit from gee"):
        pg.criteria(pg.glm(MODEL, "poisson", epilepsy))
    with pytest.raises(pg.DataError, match="Did you mean 'geepack'"):
        pg.qic(pg.gee(MODEL, "subject", epilepsy, "poisson"), "geepak")


def test_a_fit_with_dropout_weights_is_sent_to_its_term_tests(epilepsy):
    stays = (epilepsy.subject % 5 > 0) | (epilepsy.period < 3)
    fit = pg.wglmgee("y ~ lbase | lbase", "subject", epilepsy.assign(y=epilepsy.y.where(stays)))
    for function in (pg.criteria, pg.qic, pg.QIC):
        with pytest.raises(pg.DataError, match=r"without dropout weights.*anova or drop1"):
            function(fit)
