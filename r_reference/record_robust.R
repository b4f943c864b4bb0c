# Records robust likelihoods and R-squared computed from their definitions, with glm, the sandwich
# package and numerical derivatives and integrals. Run from the repository's root.
source("r_reference/robust_likelihood.R")
source("r_reference/r_squared.R")

epil <- MASS::epil
epil$period <- factor(epil$period)
epil$w <- 1 + epil$subject %% 3
models <- list(
  list("y ~ lbase + period + trt", "poisson()"),
  list("y ~ period + trt + offset(log(base))", "poisson()", "w"),
  list("y ~ lbase + period + trt", "poisson(link = 'sqrt')"),
  list("y ~ lbase + period + trt", "negative.binomial(2)"),
  list("log(y + 1) ~ lbase + period + trt", "gaussian()", "w"),
  list("I(y + 1) ~ lbase + period + trt", "gaussian(link = 'log')"),
  list("I(y + 1) ~ lage + period + trt", "Gamma()"),
  list("I(y + 1) ~ period + trt + offset(lbase)", "Gamma(link = 'log')", "w"),
  list("I(y + 1) ~ lbase + period + trt", "inverse.gaussian(link = 'log')"),
  list("I(y > 4) ~ lbase + period + trt", "binomial()"),
  list("I(y > 4) ~ lbase + period + trt", "binomial(link = 'probit')", "w"),
  list("I(y > 4) ~ lbase + period + trt", "binomial(link = 'cauchit')"),
  list("cbind(y, base) ~ lage + period + trt", "binomial()"),
  list("cbind(y, base) ~ lage + period + trt", "binomial(link = 'cloglog')"),
  list("cbind(y, base) ~ lage + period + trt", "binomial(link = 'log')")
)
negative.binomial <- MASS::negative.binomial

record <- function(model) {
  epil$prior <- if (length(model) == 3) epil[[model[[3]]]] else 1
  refit <- function(formula) {
    glm(formula, eval(str2lang(model[[2]])), epil, weights = prior, control = exact)
  }
  formula <- as.formula(model[[1]])
  environment(formula) <- environment()
  fit <- refit(formula)
  null <- glm(fit$y ~ 1, fit$family, weights = fit$prior.weights, offset = fit$offset, control = exact)
  smaller <- refit(update(formula, . ~ . - period))
  list(
    formula = model[[1]], family = model[[2]], weights = if (length(model) == 3) model[[3]] else NA,
    one = robust_tests(fit, "trtprogabide", 0.02),
    interval = robust_interval(fit, "trtprogabide"),
    several = robust_tests(fit, paste0("period", 2:4), c(0, 0, 0)),
    clustered = robust_tests(fit, "trtprogabide", 0.02, epil$subject),
    rsq = r_squared(fit, null), partial = r_squared(fit, smaller)
  )
}
jsonlite::write_json(
  lapply(models, record), "tests/recorded/robust.json", digits = I(12), auto_unbox = TRUE
)
