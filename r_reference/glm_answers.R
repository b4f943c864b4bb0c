# Everything that the tests compare between R's glm and ours, for one model.
# record_glm.R stores these answers; the live tests source this file and ask for them afresh.

suppressPackageStartupMessages({
  library(MASS)
  library(sandwich)
})

fit_glm <- function(case, data) {
  arguments <- lapply(case, str2lang)
  eval(as.call(c(quote(glm), arguments, data = quote(data))))
}

table_of <- function(table) {
  list(values = unname(as.matrix(table)), lines = capture.output(print(table)))
}

glm_answers <- function(case, data) {
  fit <- fit_glm(case, data)
  smaller <- fit_glm(modifyList(case, list(formula = sub("~.*", "~ x", case$formula))), data)
  tests <- c(none = NA, LRT = "LRT", Rao = "Rao", F = "F")
  for_each_test <- function(make) {
    lapply(tests, function(test) table_of(make(if (is.na(test)) NULL else test)))
  }
  robust <- c(HC0 = "HC0", HC1 = "HC1", HC2 = "HC2", HC3 = "HC3")
  residual_types <- c("deviance", "pearson", "working", "response")
  cluster <- data[names(fitted(fit)), "id"]
  list(
    names = names(coef(fit)),
    coefficients = unname(coef(fit)),
    vcov = unname(vcov(fit)),
    iter = fit$iter,
    scalars = c(fit$deviance, fit$null.deviance, fit$df.residual, fit$df.null,
                summary(fit)$dispersion, logLik(fit), AIC(fit), BIC(fit)),
    rows = unname(cbind(
      fitted(fit), fit$linear.predictors, fit$weights,
      sapply(residual_types, residuals, object = fit),
      hatvalues(fit), cooks.distance(fit), rstandard(fit), rstudent(fit)
    )),
    print = capture.output(print(fit)),
    summary = capture.output(print(summary(fit))),
    profile = unname(suppressMessages(confint(fit))),
    wald = unname(confint.default(fit)),
    sequential = for_each_test(function(test) anova(fit, test = test)),
    nested = for_each_test(function(test) anova(smaller, fit, test = test)),
    drop1 = for_each_test(function(test) drop1(fit, test = if (is.null(test)) "none" else test)),
    hc = lapply(robust, function(type) unname(vcovHC(fit, type = type))),
    clustered = lapply(robust, function(type) unname(vcovCL(fit, cluster, type = type)))
  )
}
