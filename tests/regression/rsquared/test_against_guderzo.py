import numpy as np
import pandas as pd
import pytest

import pygeesel as pg

COLUMNS = ["lr", "n", "kl", "kl_adj", "v", "v_adj", "AIC", "BIC"]
HALF_DIGIT = np.array([5e-5] * 6 + [0.05] * 2)
CREDIT_TERMS = {
    "C": "Cuenta",
    "M": "Mes",
    "P": "Ppag",
    "U": "Uso",
    "D": "DM",
    "S": "Sexo",
    "E": "Estc",
}
TABLE_4_1 = {
    "CMPUDSE": [0.1849, 0.2621, 0.1673, 0.1606, 0.1980, 0.1915, 1035.3, 1079.5],
    "CMPUSE": [0.1841, 0.2610, 0.1665, 0.1606, 0.1971, 0.1915, 1034.3, 1073.6],
    "CMPUE": [0.1834, 0.2600, 0.1659, 0.1608, 0.1965, 0.1916, 1033.1, 1067.5],
    "CMPUS": [0.1814, 0.2572, 0.1638, 0.1588, 0.1936, 0.1888, 1035.6, 1070.0],
    "CMPSE": [0.1768, 0.2506, 0.1592, 0.1541, 0.1892, 0.1843, 1041.2, 1075.6],
    "CMPE": [0.1764, 0.2501, 0.1588, 0.1546, 0.1888, 0.1847, 1039.7, 1069.2],
    "CMPU": [0.1742, 0.2470, 0.1567, 0.1524, 0.1854, 0.1813, 1042.3, 1071.8],
    "CMP": [0.1680, 0.2383, 0.1506, 0.1472, 0.1787, 0.1754, 1047.8, 1072.3],
}
CRAB_TERMS = {
    "W": "weight + I(weight^2)",
    "w": "weight",
    "D": "width + I(width^2)",
    "C": "factor(color)",
    "S": "factor(spine)",
}
TABLE_4_2 = {
    "WDCS": [0.4309, 0.4324, 0.1541, 0.1074, 0.1515, 0.1046, 910.6, 942.1],
    "WDC": [0.4298, 0.4313, 0.1536, 0.1177, 0.1518, 0.1158, 906.9, 932.1],
    "WD": [0.4057, 0.4070, 0.1423, 0.1218, 0.1422, 0.1218, 908.1, 923.8],
    "DC": [0.3786, 0.3798, 0.1301, 0.1040, 0.1264, 0.1002, 917.8, 936.7],
    "WC": [0.4153, 0.4167, 0.1467, 0.1212, 0.1417, 0.1160, 907.2, 926.2],
    "wD": [0.4047, 0.4060, 0.1418, 0.1266, 0.1422, 0.1270, 906.4, 919.0],
}


@pytest.fixture
def read(reference_dir):
    return lambda name: pd.read_csv(reference_dir / "data" / f"{name}.csv")


@pytest.fixture
def his(r, reference_dir):
    r.run("source(path, local = TRUE)", path=str(reference_dir / "original_r" / "guderzo_rsq.R"))
    return r


def half_digits_off(published, response, terms, family, data):
    formulas = [f"{response} ~ {' + '.join(map(terms.get, model))}" for model in published]
    table = pg.rsq_table([pg.glm(formula, family, data) for formula in formulas])
    return np.abs(table[COLUMNS].to_numpy() - list(published.values())) / HALF_DIGIT


def test_table_4_1_reproduces_but_for_three_last_digits(read):
    off = half_digits_off(TABLE_4_1, "Y", CREDIT_TERMS, "binomial", read("credit"))
    assert np.sum(off <= 1) == 61
    assert off.max() <= 3


def test_table_4_2_reproduces(read):
    off = half_digits_off(TABLE_4_2, "num.satellites", CRAB_TERMS, "poisson", read("crabs"))
    assert off.max() <= 1


def test_table_4_3_reproduces_but_for_his_unweighted_null_mean(read):
    fit = pg.glm("R/N ~ grp * hb", "binomial", read("rats"), weights="N")
    quasi = [fit.update(f". ~ {t}", family="quasibinomial") for t in ("grp + hb", "grp", "hb")]
    table = pg.rsq_table(fit, *quasi)
    published = np.array([0.9975, 0.9975, 0.6809, 0.6632, 0.7666, 0.7537, 242.0, 250.3])
    same = np.abs(table[COLUMNS].iloc[0] - published) <= HALF_DIGIT
    assert same.index[~same].tolist() == ["v_adj"]
    np.testing.assert_allclose(table["v"][1:], [0.7365, 0.7187, 0.7056], atol=5e-5)

    def total(mean):  # (2.12), along mu (1 - mu).
        slopes = 1 - 2 * np.append(fit.y, mean)
        lengths = np.arcsinh(slopes) + slopes * np.hypot(1, slopes)
        return np.sum((lengths[:-1] - lengths[-1]) ** 2)

    ratio = total(np.average(fit.y, weights=fit.prior_weights)) / total(fit.y.mean())
    as_his = 1 - (1 - table["v_adj"]) * ratio
    np.testing.assert_allclose(as_his, [0.7537, 0.7270, 0.7138, 0.7004], atol=5e-5)
    assert as_his.iloc[0] == pytest.approx(0.753659, abs=5e-7)
    assert pg.rsq(fit, adj=True) == pytest.approx(0.753603, abs=5e-7)
    assert pg.rsq(fit, weighted=True) == pytest.approx(0.757972, abs=5e-7)


@pytest.mark.parametrize(
    ("family", "response"), [("binomial", "y > 4"), ("poisson", "y"), ("Gamma", "y + 1")]
)
def test_every_type_equals_his_r_code(his, epilepsy, family, response):
    data = epilepsy.assign(u=epilepsy.eval(response).astype(float))
    theirs = his(
        """fit <- glm(u ~ lage + trt, family, d)
        c(Rlr(fit, family), Rn(fit, family), Rkl(fit), Rkladj(fit),
          Rv(d$u, fit, family), Rvadj(d$u, fit, family))""",
        d=data,
        family=family,
    )
    table = pg.rsq_table(pg.glm("u ~ lage + trt", family, data))
    np.testing.assert_allclose(table[COLUMNS[:6]].iloc[0], theirs, rtol=1e-6)


def test_type_v_equals_his_r_code_for_weighted_quasi_and_negative_binomial_fits(his, epilepsy):
    theirs = his(
        """quasi <- glm(y / (y + base) ~ lage, quasibinomial, d, weights = y + base)
        counts <- glm(y ~ lbase, MASS::negative.binomial(2), d)
        c(Rv(quasi$y, quasi, "quasibinomial"), Rv(d$y, counts, "negative.binomial", 2))""",
        d=epilepsy,
    )
    quasi = pg.glm("y / (y + base) ~ lage", "quasibinomial", epilepsy, weights="y + base")
    counts = pg.glm("y ~ lbase", pg.negative_binomial(2), epilepsy)
    np.testing.assert_allclose([pg.rsq(quasi), pg.rsq(counts)], theirs, rtol=1e-6)
