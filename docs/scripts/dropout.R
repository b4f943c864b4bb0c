library(geepack)
visits <- read.csv("dropout.csv", stringsAsFactors = TRUE)
visits <- na.omit(visits[order(visits$centre, visits$patient, visits$week), ])
visits$person <- interaction(visits$centre, visits$patient, drop = TRUE)

fit <- geeglm(I(relief == "yes") ~ relevel(arm, "placebo") * log(week) + scale(age),
              family = binomial, data = visits, id = person,
              waves = as.integer(factor(week)), corstr = "ar1")
print(fit)
print(summary(fit))

jackknife <- sqrt(diag(update(fit, std.err = "jack")$geese$vbeta.ajs))
probit <- coef(update(fit, family = binomial(link = "probit"), corstr = "unstructured"))
intervals <- confint.default(fit, level = 0.9)
pearson <- sort(residuals(fit, type = "pearson"))
