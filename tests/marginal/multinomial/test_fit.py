"""What a fit of categories offers after the solver, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pygeesel as pg
from tests.marginal.multinomial.samples import fit, joint_table, probabilities, trial

both = pytest.mark.parametrize("link", ["logit", "bcl"])


def by_delta_method(fitted, link, function):
    """Return a function of the probabilities in any rows, with errors by differences."""
    m, beta = len(fitted.categories) - 1, fitted.coefficients.to_numpy()

    def value(b):
        lines = b.reshape(m, -1) if link == "bcl" else np.c_[b[:m], np.tile(b[m:], (m, 1))]

        def chances(data):
            etas = fitted.model_matrix(data).to_numpy() @ lines.T
            return np.array([probabilities(link, eta) for eta in etas])

        return np.ravel(function(chances))

    gradient = np.array([value(beta + h) - value(beta - h) for h in 1e-4 * np.eye(len(beta))])
    gradient /= 2e-4
    return value(beta), np.sqrt(np.diag(gradient.T @ fitted.vcov().to_numpy() @ gradient))


@pytest.mark.parametrize("link", ["cloglog", "acl", "bcl"])
def test_predictions_and_their_errors(link):
    fitted = fit(link, trial())
    new = pd.DataFrame({"x": [-1, np.nan, 2], "arm": list("aab")}, list("pqr"))
    found = fitted.predict(new, se_fit=True)
    values, errors = by_delta_method(fitted, link, lambda chances: chances(new.dropna()))
    assert found.fit.loc["q"].isna().all()
    assert_allclose(found.fit.dropna().to_numpy().ravel(), values, atol=1e-12)
    assert_allclose(found.se_fit.dropna().to_numpy().ravel(), errors, atol=1e-7)
    assert_allclose(fitted.predict(type="link"), fitted.linear_predictors)
    if link != "bcl":
        assert_allclose(fitted.predict(new, "cumulative"), found.fit.cumsum(axis=1).iloc[:, :3])


@pytest.mark.parametrize("link", ["acl", "bcl"])
def test_averages_of_each_category(link):
    data = trial()
    fitted, few = fit(link, data, "y ~ x * arm"), data.iloc[:9]

    def ratio(chances):
        low, high = (chances(few.assign(arm=arm)).mean(axis=0) for arm in "ab")
        return high / low

    def rises(chances):
        return (chances(few.assign(x=few.x + 1e-4)) - chances(few.assign(x=few.x - 1e-4))) / 2e-4

    def by_arm(chances):
        return pd.DataFrame(chances(few)).groupby(few.arm.to_numpy()).mean().T

    for found, function in [
        (pg.avg_predictions(fitted, by="arm", newdata=few), by_arm),
        (pg.avg_comparisons(fitted, "arm", comparison="ratio", newdata=few), ratio),
        (pg.avg_slopes(fitted, "x", newdata=few), lambda c: rises(c).mean(axis=0)),
        (
            pg.avg_slopes(fitted, "x", slope="eyex", newdata=few, wts="visit"),
            lambda c: np.average(rises(c) / c(few) * few[["x"]].to_numpy(), 0, few.visit),
        ),
    ]:
        table = found.tidy()
        assert table["group"].unique().tolist() == fitted.categories
        wanted = by_delta_method(fitted, link, function)
        assert_allclose(table[["estimate", "std.error"]].T, wanted, atol=1e-6)


@both
def test_rows_in_any_order_with_missing_values(link):
    data = trial(missed=0.1)
    holes = data.assign(x=data.x.mask(data.index % 17 == 0)).sample(frac=1, random_state=1)
    found, wanted = fit(link, holes), fit(link, data[data.index % 17 != 0])
    assert found.n_missing == holes.x.isna().sum()
    assert found.fitted_values.index.equals(holes.dropna().index)
    assert_allclose(found.residuals().sort_index(), wanted.residuals(), atol=1e-9)
    assert_allclose(found.cooks_distance(), wanted.cooks_distance(), atol=1e-9)


@both
def test_an_aliased_column_changes_nothing_else(link):
    data = trial().eval("z = 2 * x")
    found, wanted = fit(link, data, "y ~ x + z + arm"), fit(link, data)
    assert_allclose(found.coefficients.dropna(), wanted.coefficients, atol=1e-9)
    assert_allclose(found.anova()["X2"].dropna(), wanted.anova()["X2"])
    assert_allclose(found.predict(se_fit=True).se_fit, wanted.predict(se_fit=True).se_fit)
    for mode in ("prob", "latent"):
        ours, theirs = (pg.emmeans(each, "arm", mode=mode).tidy() for each in (found, wanted))
        assert_allclose(ours["std.error"], theirs["std.error"])
        assert pg.emmeans(found, "arm", mode=mode, at={"z": 5}).tidy()["estimate"].isna().all()
    with pytest.warns(pg.PygeeselWarning, match="aliased"):
        assert pg.avg_slopes(found, "x").tidy()["estimate"].isna().all()


def test_a_factor_of_hundreds_of_levels():
    data = trial(0, 1500, 2, 3).assign(
        site=lambda d: d.id % 260, y=lambda d: d.y.mask(d.id < 260, 2)
    )
    fitted = fit("logit", data, "y ~ x + factor(site)", LORstr="uniform", tolerance=0.1)
    new = data.iloc[:600]
    assert_allclose(fitted.predict(new, se_fit=True, vcov="naive").fit, fitted.fitted_values[:600])
    means = pg.emmeans(fitted, "y", vcov="naive").tidy()["estimate"]
    grid = pd.DataFrame({"x": data.x.mean(), "site": range(260)})
    assert_allclose(means, fitted.predict(grid).mean())
    found = pg.avg_predictions(fitted, newdata=new, vcov=False).tidy()["estimate"]
    assert_allclose(found, fitted.fitted_values[:600].mean())


@both
def test_term_tests_are_wald_tests_of_all_a_terms_coefficients(link):
    fitted = fit(link, trial(), "y ~ x + g")
    own = fitted.coefficients.index.str.startswith("g")
    beta = fitted.coefficients[own]
    wanted = beta @ np.linalg.solve(fitted.vcov().loc[own, own], beta)
    small = fitted.update("y ~ I(x + 3)")
    tables = fitted.drop1(), fitted.anova(), small.anova(fitted), small.add1("g")
    for table in (*tables, fitted.anova(type=2), fitted.anova(type=3)):
        assert table.tidy()[["df", "statistic"]].iloc[-1].tolist() == pytest.approx(
            [own.sum(), wanted]
        )
    assert fitted.wald_test("g").statistic == pytest.approx(wanted)
    assert fitted.summary().pvalue == pytest.approx(fitted.wald_test(["x", "g"]).p_value)
    assert fitted.drop1(vcov="md")["Res.Df"].iloc[0] == 80 - len(own)
    assert fitted.contrast(beta.index[0]).tidy()["estimate"][0] == pytest.approx(beta.iloc[0])


@both
@pytest.mark.parametrize("criterion", ["QIC", "QICu", "p"])
def test_step_finds_the_term_that_matters(link, criterion):
    data = trial(2, 200).assign(arm=lambda d: d.arm.mask(d.index == 3))
    with pytest.warns(pg.PygeeselWarning, match="missing values"):
        found = pg.step(
            fit(link, data, "y ~ g", tolerance=1e-4),
            "~ x + g + arm",
            criterion=criterion,
            trace=False,
        )
    assert "x" in found.formula
    if criterion == "QICu":
        wanted = 2 * (len(found.coefficients) - found.loglik)
        assert found.steps["QICu"].iloc[-1] == pytest.approx(wanted)
    assert found.nobs == 599


@both
def test_pooling_follows_rubins_rules(link):
    data = trial()
    fits = [fit(link, data.assign(y=data.y.mask(data.index < 5, y))) for y in (1, 2, 4)]
    pooled, values = pg.pool(fits), np.array([each.coefficients for each in fits])
    total = np.mean([each.vcov() for each in fits], axis=0) + np.cov(values.T) * 4 / 3
    assert_allclose(pooled.vcov(), total, atol=1e-12)
    for function in (lambda f: pg.emmeans(f, "~ y | arm"), lambda f: pg.avg_comparisons(f, "arm")):
        each = [function(one).tidy()["estimate"] for one in fits]
        assert_allclose(function(pooled).tidy()["estimate"], np.mean(each, axis=0))
    with pytest.raises(pg.DataError, match="categories differ"):
        pg.pool([fits[0], fit(link, data.assign(y=data.y + 1))])


@both
def test_draws_have_the_fitted_table_of_each_pair_of_visits(link):
    data = trial(levels=3).sample(frac=1, random_state=0)
    fitted = fit(link, data, LORstr="RC", homogeneous=False, add=0.5)
    draws, rows = fitted.simulate(6000, seed=1), data[data.id == 7].sort_values("visit").index
    assert draws.index.equals(data.index)
    for s, t in ((0, 1), (0, 2), (1, 2)):
        ratios = fitted.local_odds_ratios.loc[str(s + 1), str(t + 1)].to_numpy()
        wanted = joint_table(ratios, *fitted.fitted_values.loc[rows[[s, t]]].to_numpy())
        counts = pd.crosstab(draws.loc[rows[s]], draws.loc[rows[t]]).to_numpy()
        assert stats.chisquare(counts.ravel(), 6000 * wanted.ravel()).pvalue > 1e-3


def test_draws_of_long_clusters_keep_the_probabilities_and_say_what_they_lose():
    data = trial(0, 30, 7, 5).assign(y=lambda d: pd.Categorical(d.y))
    fitted = fit("logit", data, LORstr="uniform")
    with pytest.warns(pg.PygeeselWarning, match="up to 4 apart"):
        draws = fitted.simulate(300, seed=0)
    independent = fitted.update(LORstr="independence")
    for own, found in ((fitted, draws), (independent, independent.simulate(300, seed=0))):
        shares = [(found == level).mean(axis=1) for level in own.categories]
        gaps = np.transpose(shares) - own.fitted_values
        assert np.abs(gaps / np.sqrt(own.fitted_values / 300)).to_numpy().max() < 4.5


def test_the_printout_says_which_way_a_slope_points():
    data = trial()
    ordinal, nominal = fit("logit", data), fit("bcl", data)
    assert ordinal.coefficients["x"] < 0 < data.x.corr(data.y)
    for text in map(str, (ordinal, ordinal.summary(), ordinal.summary(vcov="kc"))):
        assert "A positive slope favours the LOWER categories, towards y = 1." in text
    assert "The baseline is the last category, y = 4." in str(nominal)
    latent = pg.emtrends(ordinal, "1", "x")
    assert latent.tidy()["estimate"][0] == pytest.approx(-ordinal.coefficients["x"])
    assert "favour higher categories" in str(latent)


@both
def test_tables_plots_and_pickles(link):
    fitted = fit(link, trial())
    assert fitted.tidy(conf_int=True)["term"].tolist() == fitted.coefficients.index.tolist()
    assert fitted.glance()["n.categories"][0] == 4
    assert "beta10" in str(pg.model_table(fitted))
    assert fitted.model_frame.columns.tolist() == ["y", "x", "arm", "(id)", "(repeated)"]
    assert str(pickle.loads(pickle.dumps(fitted)).summary()) == str(fitted.summary())
    for kind in ("diagnostics", "probabilities", "association"):
        assert fitted.plot(kind).axes[0].lines
    drawn = fitted.plot("coefficients", exponentiate=True).axes[0].lines[1].get_xdata()
    slopes = fitted.coefficients[~fitted.coefficients.index.str.startswith("beta")]
    assert_allclose(drawn, np.exp(slopes))


@pytest.mark.parametrize(
    ("use", "reason"),
    [
        (pg.rsq, "several categories"),
        (pg.rsq_table, "several categories"),
        (lambda f: f.to_r("unwritten"), "nomLORgee"),
        (lambda f: f.aic, "no likelihood"),
        (lambda f: f.vcov("CR2"), "mancl-derouen"),
        (lambda f: f.vcov(cluster="id"), "update"),
        (lambda f: f.predict(type="terms"), "several linear predictors"),
        (lambda f: f.predict(type="cumulative"), "no order"),
        (lambda f: f.predict(type="class", se_fit=True), "no standard error"),
        (lambda f: f.proportional_odds_test(), "ordLORgee"),
        (lambda f: f.drop1(test="LRT"), "no likelihood"),
        (lambda f: f.anova(fit("logit", trial(), "y ~ x")), "one family and link"),
        (lambda f: pg.emmeans(f, "arm", mode="mean.class"), "ordered categories"),
        (lambda f: pg.emmeans(pg.lm("y ~ arm", trial()), "arm", mode="prob"), "ordinal and"),
    ],
)
def test_what_has_no_meaning_says_why(use, reason):
    with pytest.raises(pg.PygeeselError, match=reason):
        use(fit("bcl", trial()))
