import numpy as np
import pandas as pd

import pygeesel as pg

trial = pg.datasets.epilepsy()

model = "y ~ splines::ns(age, 2) + trt + factor(period) + offset(log(base))"
plain = pg.glm(model, family="poisson", data=trial)
print(plain)
dispersion = (plain.residuals(type="pearson") ** 2).sum() / plain.df_residual

fit = plain.update(". ~ . + lbase", family="quasipoisson")
print(fit.summary())
print(fit.anova(test="F"))
print(fit.drop1(test="F"))
print(fit.update(". ~ . - factor(period)").anova(fit, test="F"))

profile = fit.confint()
clustered = np.sqrt(np.diag(plain.vcov("HC1", cluster="subject")))
influence = fit.cooks_distance()
new = pd.DataFrame({"age": 30, "trt": "progabide", "period": [1, 2, 3, 4], "base": 20, "lbase": 0})
errors = fit.predict(new, type="response", se_fit=True).se_fit
aic = plain.update(family="MASS::negative.binomial(2)").aic
