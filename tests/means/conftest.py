import numpy as np
import pandas as pd
import pytest

import pygeesel as pg


@pytest.fixture(scope="session")
def trial():
    data = pg.datasets.epilepsy()
    subject = data["subject"]
    return data.assign(
        v=pd.Categorical(data["period"].astype(str)),
        b=(data["y"] > 4) * 1,
        g=np.array(["b-x", "A", "c"])[subject % 3],
        t=1 + subject % 4,
        old=data["age"] > 30,
        odd=subject // 7 % 2,
        centre=subject % 6,
        region=np.array(list("NNSSSW"))[subject % 6],
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(subject, "D"),
    )


@pytest.fixture
def ready(r, trial):
    """R with the trial as ``d``."""
    r.run(
        """library(emmeans); library(geepack); library(gee); library(splines)
        d$day <- as.Date("2024-01-01") + d$subject
        shown <- function(x) withCallingHandlers(print(x), message = function(m) {
            cat(conditionMessage(m)); invokeRestart("muffleMessage") })""",
        d=trial.drop(columns="day"),
    )
    return r
