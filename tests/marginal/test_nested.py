"""The nested correlation, against R's geeglm, the same structure as a zcor, and dense matrices."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.families import as_family
from pygeesel.marginal import whitening
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.nested_terms import NestedTerms
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.structures import structure
from pygeesel.marginal.subclusters import Subclusters
from pygeesel.simulate.responses import NestedBlocks, draw_responses
from tests.traps.test_large_factors import both_ways

NESTED = {"id": "clinic", "corstr": "nested", "subcluster": "period"}
RESPONSES = {"gaussian": "y", "binomial": "event", "poisson": "count"}


def trial(clinics=25, periods=4, most=4, seed=0, effects=(0.6, 0.7)):
    """A stepped wedge with unequal periods, whose rows are mixed within each clinic."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, most + 1, (clinics, periods))
    sizes[0] = np.arange(periods) == 1  # A clinic of one row.
    clinic, period = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), periods)
    d = pd.DataFrame({"clinic": clinic, "period": period, "x": rng.normal(size=len(clinic))})
    d["treated"] = 1.0 * (period > clinic % periods)
    shared = effects[0] * rng.normal(size=clinics)[clinic]
    shared += effects[1] * rng.normal(size=sizes.shape)[clinic, period]
    eta = 0.3 * d.x + 0.4 * d.treated + shared
    d["y"], d["count"] = eta + rng.normal(size=len(d)), rng.poisson(np.exp(eta / 2))
    d["event"], d["w"] = 1 * (d.y > 0.3), rng.uniform(0.5, 2, len(d))
    return d.iloc[np.lexsort([rng.random(len(d)), clinic])].reset_index(drop=True)


def as_zcor(d):
    same = [
        first == second
        for _, periods in d.groupby("clinic", sort=False)["period"]
        for first, second in itertools.combinations(periods, 2)
    ]
    zcor = pd.DataFrame({"within": same, "between": np.logical_not(same)}).astype(float)
    return {"id": "clinic", "corstr": "userdefined", "zcor": zcor}


def dense(labels, alpha):
    same = np.equal.outer(labels, labels)
    return np.where(np.eye(len(labels)), 1.0, np.where(same, *alpha))


def clusters_of(groups):
    clusters = Clusters(offsets_of(np.array([len(group) for group in groups])))
    clusters.subclusters = Subclusters(clusters.starts, np.concatenate(groups))
    return clusters


@pytest.mark.parametrize(
    ("family", "weights", "scale_fix"),
    [
        ("gaussian", None, False),
        ("binomial", None, True),
        ("poisson", "w", False),
    ],
)
def test_geeglm_equals_r_with_the_matching_zcor(r, family, weights, scale_fix):
    d, formula = trial(), f"{RESPONSES[family]} ~ x + treated"
    options = {"weights": weights, "scale_fix": scale_fix}
    ours = pg.geeglm(formula, family, d, **NESTED, **options)
    theirs = r(
        f"""s <- summary(geepack::geeglm({formula}, {family}, d, id = clinic, zcor = z,
            weights = {weights or "NULL"}, corstr = "userdefined", scale.fix = fixed))
        lapply(s[c("coefficients", "corr")], as.matrix)""",
        d=d,
        z=as_zcor(d)["zcor"].to_numpy(),
        fixed=scale_fix,
    )
    assert_allclose(ours.summary().coefficients.iloc[:, :2], theirs["coefficients"][:, :2], 1e-8)
    assert_allclose(ours.summary().corr, theirs["corr"], 1e-8)
    assert list(ours.summary().corr.index) == ["within", "between"]


@pytest.mark.parametrize("estimator", ["gee", "geepack", "pseudolikelihood"])
def test_all_that_a_fit_offers_equals_that_of_the_zcor(estimator):
    d = trial(14)
    ours, plain = (
        pg.geeglm("count ~ x + treated", "poisson", d, estimator=estimator, epsilon=1e-9, **way)
        for way in (NESTED, as_zcor(d))
    )
    parts = [
        lambda fit: fit.summary().corr,
        lambda fit: fit.summary().dispersion,
        lambda fit: fit.working_correlation,
        lambda fit: fit.geese.valpha_ajs,
        lambda fit: fit.geese.valpha_j1s,
        lambda fit: fit.cooks_distance(),
        lambda fit: fit.anova(test="score"),
        lambda fit: fit.drop1(),
        lambda fit: fit.add1("w"),
        lambda fit: pg.QIC(fit),
        lambda fit: pg.qic(fit),
        lambda fit: fit.simulate(2, seed=1),
    ]
    types = ("robust", "naive", "CR2", "kc", "md", "fg", "morel", "jack", "fij")
    for part in parts + [lambda fit, type=type: fit.confint(type=type) for type in types]:
        assert_allclose(np.asarray(part(ours), float), np.asarray(part(plain), float), 1e-6)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=9), min_size=1, max_size=4),
    st.floats(-0.6, 0.95),
    st.floats(-0.4, 0.9),
)
def test_the_whitening_exists_just_where_the_matrices_are_definite(groups, within, between):
    clusters, alpha = clusters_of(groups), np.array([within, between])
    matrices = [dense(group, alpha) for group in groups]
    least = min(np.linalg.eigvalsh(matrix)[0] for matrix in matrices)
    found = whitening.nested(alpha, clusters)
    assert abs(least) < 1e-6 or (found is not None) == (least > 0)
    if least > 1e-6:
        assert_whitens(found, clusters, matrices)


def assert_whitens(found, clusters, matrices):
    from scipy.linalg import block_diag

    n, whole = clusters.n_rows, block_diag(*matrices)
    problem = GeeProblem(np.eye(n), np.zeros(n), None, None, as_family("gaussian"), clusters)
    white = problem.whitened(np.ones((3, n)), found)[:, :-1]
    assert_allclose(white @ whole @ white.T, np.eye(n), atol=1e-8)
    assert_allclose(found.log_determinant(clusters), np.linalg.slogdet(whole)[1], atol=1e-8)


@pytest.mark.parametrize("between", [0.1, 0.2])
def test_a_subcluster_may_owe_all_its_variance_to_the_cluster(between):
    """Its own part, 1 - a + 10 (a - b), is zero or negative, and yet the matrix is definite."""
    groups, alpha = [[0] * 10 + [1], [1] + [0] * 10], np.array([0.0, between])
    clusters = clusters_of(groups)
    found = whitening.nested(alpha, clusters)
    assert_whitens(found, clusters, [dense(group, alpha) for group in groups])


def test_the_gaussian_terms_with_an_anchor_are_those_of_dense_matrices():
    groups, alpha = [[0, 1, 0, 2, 1, 0], [0, 0], [1, 0, 1]], np.array([0.3, -0.1])
    clusters, e = clusters_of(groups), np.random.default_rng(0).normal(size=11)
    model = NestedTerms(clusters, 1, anchored=True, pooled=True)
    model.load(e, 1.7)
    terms, expected = model.at(alpha), np.zeros(14)
    for group, own, added in zip(groups, np.split(e, [6, 8]), [1, 1 / 3, 1 / 3], strict=True):
        inverse = np.linalg.inv(dense(group, alpha))
        squares = inverse @ (np.outer(own, own) + 1.7 * added * np.eye(len(own)))
        slopes = [inverse @ (dense(group, unit) - np.eye(len(own))) for unit in np.eye(2)]
        expected += [
            -(1 + added) * np.linalg.slogdet(inverse)[1],
            squares.trace(),
            *((1 + added) * d.trace() for d in slopes),
            *(-(d @ squares).trace() for d in slopes),
            *((1 + added) * (c @ d).trace() for c in slopes for d in slopes),
            *(2 * (c @ d @ squares).trace() for c in slopes for d in slopes),
        ]
    found = np.concatenate([np.ravel(part) for part in (*terms[:2], *terms[3:7])])
    assert_allclose(found, expected, 1e-10)


def test_the_order_of_the_rows_and_the_spelling_of_subclusters_do_not_matter():
    d = trial()
    expected = pg.gee("y ~ x + treated", data=d, **NESTED)
    d = d.assign(text=d.clinic.astype(str) + "/" + d.period.astype(str), half=d.period // 2)
    d = d.assign(odd=d.period % 2 == 1, date=pd.to_datetime(d.period, unit="D"))
    for subcluster in ("text", ["half", "odd"], "date", d.period.to_numpy() / 3):
        fit = pg.gee("y ~ x + treated", "clinic", d, corstr="nested", subcluster=subcluster)
        assert_allclose(fit.vcov(), expected.vcov(), 1e-9)
    for waves in (None, "period", "x"):
        with pytest.warns(pg.PygeeselWarning, match="not all next to each other"):
            mixed = d.sample(frac=1, random_state=1)
            fit = pg.gee("y ~ x + treated", data=mixed, waves=waves, **NESTED)
        assert_allclose(fit.alpha, expected.alpha, 1e-9)
        assert_allclose(fit.vcov("CR2"), expected.vcov("CR2"), 1e-9)


def test_a_row_without_a_subcluster_is_dropped():
    d = trial()
    fit = pg.gee("y ~ x", data=d.assign(period=d.period.mask(d.index % 9 == 4)), **NESTED)
    assert_allclose(fit.alpha, pg.gee("y ~ x", data=d[d.index % 9 != 4], **NESTED).alpha)


def test_clusters_share_one_matrix_only_if_their_visits_are_divided_alike():
    nested = structure("nested")
    assert nested.is_shared(clusters_of([[1, 1], [0, 0, 1, 1], [2, 2, 0]]))
    assert not nested.is_shared(clusters_of([[0, 0, 1, 1], [0, 1, 1]]))
    assert not nested.is_shared(clusters_of([[0, 0, 1, 1], [0, 0, 0]]))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_draws_for_a_large_cluster_have_the_two_correlations(family):
    rng = np.random.default_rng(0)
    blocks, mu = rng.integers(0, 4, 120), rng.choice([0.3, 0.5], 120)
    alpha, starts = np.array([0.3, 0.1]), np.array([0, 120])
    options = {"starts": starts, "correlation": NestedBlocks(alpha, blocks)}
    draws = draw_responses(as_family(family), mu, nsim=10_000, rng=rng, **options).values
    assert_allclose(np.corrcoef(draws.T), dense(blocks, alpha), atol=0.05)  # Five errors.


def test_a_cluster_that_is_taken_twice_has_subclusters_of_its_own():
    taken = clusters_of([[0, 1, 0], [2, 2]]).take(np.array([1, 1, 0]))[0]
    assert taken.subclusters.codes.tolist() == [0, 0, 1, 1, 2, 3, 2]


@pytest.mark.parametrize("few_levels", [0, 400])
@pytest.mark.parametrize("factor", ["period", "clinic %/% 4"])
@pytest.mark.parametrize("most", [3, 90])
def test_a_compressed_design_gives_the_dense_fit(factor, few_levels, most):
    d, formula = trial(36, 9, most), f"count ~ x + treated + factor({factor})"

    def work():
        fit = pg.geeglm(formula, "poisson", d, epsilon=1e-9, **NESTED)
        is_dense = isinstance(fit._analysis.solution.problem.x, np.ndarray)
        return (
            is_dense,
            fit.summary().corr,
            *(fit.confint(type=t) for t in ("naive", "robust", "kc")),
        )

    plain, compressed = both_ways(work, few_levels)
    assert plain[0] and not compressed[0]
    for found, expected in zip(compressed[1:], plain[1:], strict=True):
        assert_allclose(found, expected, 1e-6, 1e-9)


def test_a_compressed_design_copes_with_a_subcluster_without_variance_of_its_own():
    d = trial(18, 11).groupby(["clinic", "period"]).head(1).groupby("clinic").head(2)
    d = d.loc[d.index.repeat(np.where(d.clinic.duplicated(), 1, 10))]
    d["level"] = np.arange(len(d)) % 9

    def work():
        solution = pg.gee("y ~ x + factor(level)", "clinic", d)._analysis.solution
        problem, evaluated = solution.problem, solution.evaluated
        problem.clusters.subclusters = Subclusters(problem.clusters.starts, d.period.to_numpy())
        working = whitening.nested(np.array([0.0, 0.1]), problem.clusters)
        return isinstance(problem.x, np.ndarray), *problem.accumulate(evaluated, working, meat=True)

    d["y"] += np.random.default_rng(0).normal(size=len(d))
    plain, compressed = both_ways(work)
    assert plain[0] and not compressed[0]
    for found, expected in zip(compressed[1:], plain[1:], strict=True):
        assert_allclose(found, np.tril(expected), 1e-7, 1e-7)


def test_an_indefinite_estimate_is_refused_or_kept_or_avoided():
    d = trial(12, most=3)
    d["y"] -= d.groupby("clinic").y.transform("mean")
    with pytest.raises(pg.FitError, match="nested working correlation is not positive definite"):
        pg.geeglm("y ~ 1", data=d, **NESTED)
    with pytest.warns(pg.PygeeselWarning, match="not positive definite"):
        ours, plain = (
            pg.geeglm("y ~ 1", data=d, indefinite="keep", **way) for way in (NESTED, as_zcor(d))
        )
    assert_allclose(ours.confint(), plain.confint(), 1e-7)
    fit = pg.geeglm("y ~ x", data=d, estimator="pseudolikelihood", **NESTED)
    assert fit.converged and fit.alpha["between"] < 0
    assert all(
        np.linalg.eigvalsh(dense(p.to_numpy(), fit.alpha))[0] > 0
        for _, p in d.groupby("clinic").period
    )


@pytest.mark.parametrize("function", [pg.gee, pg.geeglm])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subcluster": None}, "needs subcluster"),
        ({"corstr": "exchangeable"}, "used only with corstr='nested'"),
        ({"subcluster": "clinic"}, "Every cluster has one subcluster"),
        ({"id": "clinic", "subcluster": "clinic %/% 2"}, "id is the larger group"),
        ({"subcluster": "x"}, "Every subcluster has one row"),
        ({"subcluster": "perod"}, "perod"),
    ],
)
def test_a_subcluster_that_cannot_serve_is_refused(function, changes, message):
    with pytest.raises(pg.PygeeselError, match=message):
        function("y ~ x", data=trial(), **NESTED | changes)


def test_pairs_without_weight_are_refused():
    d = trial()
    with pytest.raises(pg.FitError, match="No pair of rows between subclusters has any weight"):
        pg.geeglm("y ~ x", data=d, weights=d.w * (d.period == 2), **NESTED)


def test_the_abbreviation_n_is_still_that_of_r():
    assert [structure(name).name for name in ("n", "ne")] == ["non_stat_M_dep", "nested"]


def test_the_plot_of_the_correlation_compares_the_two_kinds_of_pair():
    fit = pg.geeglm("y ~ x", data=trial(), **NESTED)
    lines = {line.get_label(): line.get_ydata() for line in fit.plot("correlation").axes[0].lines}
    # geepack's estimates are the mean products themselves.
    assert_allclose(lines["Empirical, mean"], fit.alpha)
    assert_allclose(lines["Working (nested)"], fit.alpha)
    assert len(fit.plot().axes) == 4
