import pytest

import pygeesel as pg


@pytest.mark.parametrize("type", ["v", "kl", "lr", "n"])
def test_a_fit_without_any_r_squared_is_not_sent_to_another_type(type):
    trial = pg.datasets.epilepsy().eval("grade = 1 * (y > 3) + 1 * (y > 7)", engine="python")
    fit = pg.ordLORgee("grade ~ lbase", trial, "subject", "period")
    with pytest.raises(pg.DataError, match="several categories"):
        pg.rsq(fit, type)
