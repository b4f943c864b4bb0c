"""The models of ``r_reference/record_robust.R``."""

import pygeesel as pg

MODELS = range(15)


def refit(case):
    data = pg.datasets.epilepsy()
    data = data.assign(period=data["period"].astype("category"), w=1 + data["subject"] % 3)
    return pg.glm(
        case["formula"], case["family"], data, weights=case["weights"], epsilon=1e-15, maxit=200
    )
