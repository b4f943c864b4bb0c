import numpy as np

import pygeesel as pg

visits = pg.read_data("dropout.csv")
visits = visits.sort_values(["centre", "patient", "week"]).dropna()

fit = pg.geeglm(
    'I(relief == "yes") ~ relevel(arm, "placebo") * log(week) + scale(age)',
    family="binomial",
    data=visits,
    id=["centre", "patient"],
    waves="week",
    corstr="ar1",
)
print(fit)
print(fit.summary())

jackknife = np.sqrt(np.diag(fit.vcov("jack")))
probit = fit.update(family='binomial(link = "probit")', corstr="unstructured").coefficients
intervals = fit.confint(level=0.9)
pearson = fit.residuals(type="pearson").sort_values()
