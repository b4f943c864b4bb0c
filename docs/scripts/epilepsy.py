import pandas as pd

import pygeesel as pg

trial = pg.datasets.epilepsy().query("subject != 49")

model = "y ~ lbase * trt + lage + V4"
marginal = pg.gee(model, id="subject", data=trial, family="poisson", corstr="AR-M", Mv=1)
print(marginal.summary())

fit = pg.geeglm(model, family="poisson", data=trial, id="subject", corstr="exchangeable")
print(fit.summary())
print(fit.anova())
smaller = fit.update(". ~ . - V4 - lbase:trt")
print(fit.anova(smaller))

ratios = smaller.tidy(conf_int=True, exponentiate=True).drop(columns="term")
information = pg.qic(smaller, convention="geepack")
patients = pd.DataFrame({"lbase": 0, "lage": 0, "trt": ["placebo", "progabide"]})
expected = smaller.predict(patients, type="response")
