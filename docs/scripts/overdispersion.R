library(sandwich)
trial <- MASS::epil

plain <- glm(y ~ splines::ns(age, 2) + trt + factor(period) + offset(log(base)),
             family = poisson, data = trial)
print(plain)
dispersion <- sum(residuals(plain, type = "pearson")^2) / plain$df.residual

fit <- update(plain, . ~ . + lbase, family = quasipoisson)
print(summary(fit))
print(anova(fit, test = "F"))
print(drop1(fit, test = "F"))
print(anova(update(fit, . ~ . - factor(period)), fit, test = "F"))

profile <- confint(fit)
clustered <- sqrt(diag(vcovCL(plain, cluster = ~subject, type = "HC1")))
influence <- cooks.distance(fit)
new <- data.frame(age = 30, trt = "progabide", period = 1:4, base = 20, lbase = 0)
errors <- predict(fit, new, type = "response", se.fit = TRUE)$se.fit
aic <- AIC(update(plain, family = MASS::negative.binomial(2)))
