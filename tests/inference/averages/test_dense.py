"""Against closed forms, and against whole designs built again from changed data."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import pygeesel as pg
from pygeesel.inference.averages import sums

N = 300
ENV = {"bend": lambda x: np.arctan(x), "k": 2.0}


def study():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, N),
            "z": rng.normal(size=N),
            "dose": rng.choice([0, 10, 100_000], N),
            "g": rng.choice(["b", "a", "C"], N),
            "o": pd.Categorical(rng.choice(["lo", "mid", "hi"], N), ["lo", "mid", "hi"], True),
            "flag": rng.random(N) < 0.4,
            "w": rng.integers(0, 4, N),
            "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 400, N), "D"),
        },
        index=rng.permutation(N),
    )
    frame["y"] = rng.poisson(np.exp(frame.x / 4 + frame.z / 4))
    return frame.assign(event=frame.y > 2)


DATA = study()


def dense(fit, rows, weights=None):
    """Return the mean prediction and its gradient, in one array."""
    new, link = fit._model.design.spec.apply(rows), fit.family.link
    assert len(new.x) == len(rows)
    eta = new.x @ fit.coefficients.to_numpy() + (0 if new.offset is None else new.offset)
    each = np.column_stack([link.linkinv(eta), link.mu_eta(eta)[:, None] * new.x])
    return np.average(each, axis=0, weights=weights)


def dense_slope(fit, rows, name, step=1e-4, unit=1, **options):
    def at(k):
        return dense(fit, rows.assign(**{name: rows[name] + k * step * unit}), **options)

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def assert_close(result, fit, expected, tolerance=1e-9):
    table, expected = result.tidy(), np.atleast_2d(expected)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", expected[:, 1:], fit.vcov(), expected[:, 1:]))
    np.testing.assert_allclose(table["estimate"], expected[:, 0], rtol=tolerance, atol=1e-13)
    np.testing.assert_allclose(table["std.error"], errors, rtol=tolerance, atol=1e-13)


TERMS = [
    "x",
    "x * z * g",
    "g / x - 1",
    "x + I(x^2) + x:log(x):z",
    "poly(x, 3) * o",
    "poly(x, 3, raw = TRUE)",
    "poly(x, z, degree = 2)",
    "poly(x, z, degree = 2, raw = TRUE)",
    "ns(x, 4) * flag + g",
    "bs(x, df = 5, Boundary.knots = c(0, 6)):ns(z, 2)",
    "ns(log(x), 3)",
    "rcs(x, 4) * z",
    "scale(x) * C(factor(g), sum)",
    "I((x - mean(x)) / sd(x) * (z > 0))",
    "I(-x / (k + x) + k^x + x^z) + log(x, 3)",
    "sqrt(x) + exp(-x) + sin(2 * pi * x) + cos(x) + plogis(x)",
    "log2(x) + log1p(x) + qlogis(x / 7) + expm1(-x)",
    "log10(x) + tanh(x) + log(z^2 + 1, x + 1)",
    "pmax(x - 3, 0) + abs(x - 2) + ifelse(flag, x^2, z) + pmin(x, z + 3)",
    "cbind(x, x^2 * z)",
    "bend(x) * rank(z)",
    "x + z + offset(log(x))",
    "z + offset(x / 4 + z) + offset(log(x))",
]


@pytest.mark.parametrize("terms", TERMS)
def test_a_number_is_changed_wherever_it_enters(terms):
    fit = pg.glm(f"y ~ {terms}", "poisson", DATA, env=ENV)
    rows, same = DATA, fit
    if "rank" in terms:  # No new data can have ranks, so the check fits on a column of them.
        rows = DATA.assign(r=DATA.z.rank())
        same = pg.glm("y ~ bend(x) * r", "poisson", rows, env=ENV)

    def at(x):
        return dense(same, rows.assign(x=x))

    assert_close(pg.avg_slopes(fit, "x"), same, dense_slope(same, rows, "x"), 1e-7)
    assert_close(pg.avg_comparisons(fit, "x"), same, at(rows.x + 0.5) - at(rows.x - 0.5))
    assert_close(pg.avg_predictions(fit, {"x": [4, 2.5]}), same, [at(2.5), at(4)])
    assert_close(pg.avg_predictions(fit, {"x": "minmax"}), same, [at(min(rows.x)), at(max(rows.x))])


@pytest.mark.parametrize(
    ("terms", "name", "levels"),
    [
        ("g * ns(x, 2) * flag", "g", ["a", "b", "C"]),
        ("x:g:o + g - 1", "g", ["a", "b", "C"]),
        ("o * g", "o", ["lo", "mid", "hi"]),
        ("as.numeric(o) * x", "o", ["lo", "mid", "hi"]),
        ("relevel(factor(g), 'C') + I(x * (g == 'a'))", "g", ["a", "b", "C"]),
        ("interaction(g, flag)", "flag", [False, True]),
        ("flag * x + offset(flag / 3)", "flag", [False, True]),
        ("factor(dose / 10) + x", "dose", [0, 10, 100_000]),
        ("factor(dose) * x", "dose", [0, 10, 100_000]),
        ("factor(dose) + x:log1p(dose)", "dose", [0, 10, 100_000]),
    ],
)
def test_each_level_is_compared_with_the_first(terms, name, levels):
    fit = pg.glm(f"event ~ {terms}", "binomial", DATA)
    means = np.array([dense(fit, DATA.assign(**{name: level})) for level in levels])
    assert pg.avg_predictions(fit, name).tidy()[name].tolist() == levels
    assert_close(pg.avg_predictions(fit, name), fit, means)
    assert_close(pg.avg_comparisons(fit, name), fit, means[1:] - means[0])
    assert_close(pg.avg_slopes(fit, name), fit, means[1:] - means[0])
    assert_close(pg.avg_comparisons(fit, {name: levels[:-3:-1]}), fit, means[-2] - means[-1])


@pytest.mark.parametrize(
    "family",
    [
        *(f"binomial(link='{link}')" for link in ("logit", "probit", "cloglog", "cauchit")),
        *(f"Gamma(link='{link}')" for link in ("inverse", "identity", "log")),
        "poisson(link='sqrt')",
        "quasi(link=power(1/3), variance='mu')",
    ],
)
def test_every_link_has_the_right_gradients(family):
    fit = pg.glm(f"{'event' if 'binom' in family else 'I(y + 4)'} ~ x * flag", family, DATA)
    assert_close(pg.avg_slopes(fit, "x"), fit, dense_slope(fit, DATA, "x"), 1e-8)
    assert_close(pg.avg_predictions(fit), fit, dense(fit, DATA))


@pytest.mark.parametrize("by", ["flag", "day"])
@pytest.mark.parametrize("block", [37, 32_768])
def test_groups_and_weights_hold_across_blocks_in_the_rows_of_the_fit(monkeypatch, by, block):
    monkeypatch.setattr(sums, "_BLOCK_ROWS", block)
    data = DATA.assign(
        z=DATA.z.mask(DATA.x > 4.7), u=DATA.x.round() - 1, day=DATA.day.dt.day_of_year % 30
    )
    options = {"weights": "w", "subset": "x < 2 | x > 2.3", "offset": "log(x)"}
    fit = pg.glm("y ~ ns(x, 2) * g + z", "poisson", data, **options)
    rows = data[data.z.notna() & ~data.x.between(2, 2.3) & (data.w > 0) & (data.u > 0)]
    groups = [group for _, group in rows.groupby(by)]
    slopes = [dense_slope(fit, group, "x", weights=group.u) for group in groups]
    assert_close(pg.avg_slopes(fit, "x", by=by, wts="u"), fit, slopes, 1e-7)
    means = [dense(fit, group.assign(g=g), group.u) for group in groups for g in "abC"]
    assert_close(pg.avg_predictions(fit, "g", by=[by, "g"], wts="u"), fit, means)


def test_new_data_take_the_knots_levels_and_spread_of_the_fit():
    fit, rows = pg.glm("y ~ ns(x, 3) * g + scale(z)", "poisson", DATA), DATA[DATA.g == "b"][:9]
    assert_close(pg.avg_slopes(fit, "x", newdata=rows), fit, dense_slope(fit, rows, "x"), 1e-7)
    ends = [dense(fit, rows.assign(z=rows.z + k * DATA.z.std())) for k in (-1, 1)]
    assert_close(pg.avg_comparisons(fit, {"z": "2sd"}, newdata=rows), fit, ends[1] - ends[0])
    means = [dense(fit, rows[:1].assign(g=g)) for g in "abC"]
    assert_close(pg.avg_predictions(fit, "g", newdata=rows[:1]), fit, means)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("terms", ["day * x", "ns(day, 3)", "I((as.numeric(day) - 18000)^2)"])
@pytest.mark.filterwarnings("ignore:day has times of day")
@pytest.mark.filterwarnings("ignore:.*counts times of day in days")
def test_dates_move_in_days(terms, zone):
    data, day = DATA.assign(day=DATA.day.dt.tz_localize(zone)), pd.Timedelta(days=1)
    fit = pg.glm(f"y ~ {terms}", "poisson", data)
    assert_close(pg.avg_slopes(fit, "day"), fit, dense_slope(fit, data, "day", 1 / 64, day), 1e-6)
    ends = [dense(fit, data.assign(day=data.day + k * day)) for k in (-15, 15)]
    assert_close(pg.avg_comparisons(fit, {"day": 30}), fit, ends[1] - ends[0], 1e-7)
    dates = ["2021-02-01", "2021-09-01"]
    ends = [dense(fit, data.assign(day=pd.Timestamp(date, tz=zone))) for date in dates]
    result = pg.avg_comparisons(fit, {"day": dates})
    assert_close(result, fit, ends[1] - ends[0], 1e-7)
    assert result.tidy()["contrast"][0] == "2021-09-01 - 2021-02-01"


def test_a_formulaic_formula_gives_what_the_r_formula_does():
    native = formulaic.Formula("y ~ np.log(x) * flag + center(z) + C(dose) + g")
    data = DATA.assign(g=DATA.g.str.lower())
    ours = pg.glm(native, "poisson", data, offset="log(x)")
    plain = pg.glm("y ~ log(x) * flag + z + factor(dose) + g", "poisson", data, offset="log(x)")
    for function in (pg.avg_comparisons, pg.avg_slopes):
        pd.testing.assert_frame_equal(function(ours).tidy(), function(plain).tidy(), rtol=1e-7)


def test_a_variable_may_come_from_env():
    fit = pg.glm("y ~ log(v) * z", "poisson", DATA, env={"v": DATA.x.to_numpy()})
    same = pg.glm("y ~ log(x) * z", "poisson", DATA)
    assert_close(pg.avg_slopes(fit), same, [dense_slope(same, DATA, v) for v in "xz"], 1e-8)


@given(
    st.sampled_from(["x", "poly(x, 3)", "ns(x, 4) * flag", "bs(x, 5)", "scale(x) * z"]),
    st.integers(-60, 60),
    st.sampled_from([0, 2000, -(2**20)]),
)
def test_a_slope_does_not_depend_on_the_unit_or_the_origin(terms, power, origin):
    data = DATA.assign(x=(DATA.x * 1024).round() / 1024)
    plain = pg.avg_slopes(pg.glm(f"y ~ {terms}", "poisson", data), "x").tidy()
    moved = pg.glm(f"y ~ {terms}", "poisson", data.assign(x=(data.x + origin) * 2.0**power))
    columns = ["estimate", "std.error"]
    np.testing.assert_allclose(
        pg.avg_slopes(moved, "x").tidy()[columns] * 2.0**power, plain[columns], 1e-8
    )


@pytest.mark.parametrize("origin", [1e9, 1e12])
@pytest.mark.parametrize("spline", ["ns(x, knots = k)", "bs(x, knots = k)", "rcs(x, k)"])
def test_a_spline_keeps_its_slope_where_few_digits_of_x_vary(spline, origin):
    x, knots = (DATA.x * 1024).round() / 1024, np.array([2, 2.5, 3, 4])
    origin = min(origin, 1e9) if "rcs" in spline else origin  # Beyond, its x is aliased.
    fits = [
        pg.glm(f"y ~ {spline}", data=DATA.assign(x=x + shift), env={"k": knots + shift})
        for shift in (0, origin)
    ]
    near, far = (pg.avg_slopes(fit).tidy()["estimate"][0] for fit in fits)
    assert far == pytest.approx(near, rel=1e-7)


@pytest.mark.parametrize("terms", ["x + I(x^2)", "poly(x, 2, raw = TRUE)"])
def test_the_terms_of_a_raw_polynomial_cancel_far_from_the_origin(terms):
    data = DATA.assign(x=DATA.x + 20_000)
    fit = pg.glm(f"y ~ {terms}", data=data)
    expected = fit.coefficients.iloc[1] + 2 * fit.coefficients.iloc[2] * data.x.mean()
    assert pg.avg_slopes(fit).tidy()["estimate"][0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("function", ["log", "own"])
@pytest.mark.parametrize("slope", ["dydx", "dyex"])
def test_a_variable_may_span_many_orders_of_magnitude(function, slope):
    data = DATA.assign(x=np.exp(8 * DATA.z))
    fit = pg.glm(f"y ~ {function}(x)", data=data, env={"own": np.log})
    expected = fit.coefficients.iloc[1] * (np.mean(1 / data.x) if slope == "dydx" else 1)
    assert pg.avg_slopes(fit, slope=slope).tidy()["estimate"][0] == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "x + pmax(x - 3, 0)",
        "x + I((x - 3) * (x > 3))",
        "x + I(x - 3):as.numeric(x >= 3)",
        "x + ifelse(x > 3, x - 3, 0)",
        "x + abs(x - 3)",
        "bs(x, knots = 3, degree = 1)",
    ],
)
def test_the_slope_at_a_corner_is_the_mean_of_both_sides_however_it_is_written(terms):
    data = DATA.assign(x=DATA.x.round())
    _, left, extra = pg.glm("y ~ x + pmax(x - 3, 0)", data=data).coefficients
    slopes = pg.avg_slopes(pg.glm(f"y ~ {terms}", data=data), by="x").tidy()["estimate"]
    np.testing.assert_allclose(slopes, left + extra * np.array([0, 0, 0.5, 1, 1]), rtol=1e-8)


def test_a_two_by_two_table_has_the_textbook_errors():
    data = {"arm": ["a", "b"], "events": [12, 30], "others": [88, 50]}
    fit = pg.glm("cbind(events, others) ~ arm", "binomial", data, epsilon=1e-13)
    (p, q), z = (0.12, 0.375), special.ndtri(0.975)
    difference = pg.avg_comparisons(fit).tidy().iloc[0]
    assert difference["estimate"] == pytest.approx(q - p)
    assert difference["std.error"] == pytest.approx(np.sqrt(p * (1 - p) / 100 + q * (1 - q) / 80))
    for name, value, variance in [
        ("ratio", q / p, 1 / 12 - 1 / 100 + 1 / 30 - 1 / 80),
        ("oddsratio", 30 * 88 / (50 * 12), 1 / 12 + 1 / 88 + 1 / 30 + 1 / 50),
    ]:
        row, error = pg.avg_comparisons(fit, comparison=name).tidy().iloc[0], np.sqrt(variance)
        expected = [value, value * error, np.log(value) / error]
        expected += [value * np.exp(-z * error), value * np.exp(z * error)]
        columns = ["estimate", "std.error", "statistic", "conf.low", "conf.high"]
        assert row[columns].tolist() == pytest.approx(expected)
        against = pg.avg_comparisons(fit, comparison=name, hypothesis=row["conf.low"]).tidy()
        assert against["p.value"][0] == pytest.approx(0.05)
    assert pg.avg_predictions(fit).tidy()["estimate"][0] == pytest.approx((p + q) / 2)
    assert pg.avg_predictions(fit, wts=True).tidy()["estimate"][0] == pytest.approx(42 / 180)


def test_an_offset_stays_in_the_predictions():
    fit = pg.glm("y ~ z", "poisson", DATA, offset=np.log(DATA.x.to_numpy()), epsilon=1e-12)
    assert pg.avg_predictions(fit).tidy()["estimate"][0] == pytest.approx(DATA.y.mean())
    slope = pg.avg_slopes(fit).tidy()["estimate"][0]
    assert slope == pytest.approx(fit.coefficients["z"] * DATA.y.mean())


def test_predictions_far_in_the_tails_stay_finite():
    fit = pg.glm("event ~ x", "binomial", DATA)
    table = pg.avg_predictions(fit, {"x": [-1e5, 1e5]}).tidy()
    np.testing.assert_allclose(table[["estimate", "std.error"]], [[0, 0], [1, 0]], atol=1e-100)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK_ROWS", 16)
    fit, tables = pg.glm("event ~ ns(x, 2) * g", "binomial", DATA), []
    try:
        for threads in (1, 3):
            pg.set_threads(threads)
            tables.append(pg.avg_slopes(fit, by="flag").tidy())
    finally:
        pg.set_threads(None)
    pd.testing.assert_frame_equal(*tables, check_exact=True)
