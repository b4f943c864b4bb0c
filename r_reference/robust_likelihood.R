# Royall and Tsou's adjusted profile likelihood, written densely from its definition.
exact <- glm.control(epsilon = 1e-15, maxit = 200)

# Each row's score for the coefficients, at dispersion 1.
row_scores <- function(fit, beta) {
  x <- model.matrix(fit)
  eta <- drop(x %*% beta) + if (is.null(fit$offset)) 0 else fit$offset
  mu <- fit$family$linkinv(eta)
  x * fit$prior.weights * (fit$y - mu) * fit$family$mu.eta(eta) / fit$family$variance(mu)
}

held_at <- function(fit, names, value) {
  x <- model.matrix(fit)
  offset <- drop(x[, names, drop = FALSE] %*% value) + if (is.null(fit$offset)) 0 else fit$offset
  free <- setdiff(colnames(x), names)
  held <- glm.fit(x[, free, drop = FALSE], fit$y, fit$prior.weights, start = coef(fit)[free],
                  offset = offset, family = fit$family, control = exact)
  list(deviance = held$deviance, beta = c(held$coefficients, setNames(value, names))[colnames(x)])
}

# The model's, the plain and the HC3 variance of some coefficients, from the observed information.
variances <- function(fit, names, cluster = seq_along(fit$y)) {
  x <- model.matrix(fit)
  bread <- solve(-numDeriv::jacobian(function(beta) colSums(row_scores(fit, beta)), coef(fit)))
  scores <- rowsum(row_scores(fit, coef(fit)), cluster)
  whole <- crossprod(x, fit$weights * x)
  left_out <- t(sapply(rownames(scores), function(group) {
    own <- crossprod(x, (cluster == group) * fit$weights * x)
    whole %*% solve(whole - own, scores[group, ])
  }))
  at <- match(names, colnames(x))
  lapply(list(naive = bread * summary(fit)$dispersion,
              plain = bread %*% crossprod(scores) %*% bread,
              small_sample = bread %*% crossprod(left_out) %*% bread),
         function(variance) variance[at, at, drop = FALSE])
}

# The factor, and the three statistics on the chi-squared scale.
robust_tests <- function(fit, names, value, cluster = seq_along(fit$y)) {
  all <- variances(fit, names, cluster)
  dispersion <- summary(fit)$dispersion
  held <- held_at(fit, names, value)
  gap <- coef(fit)[names] - value
  step <- all$naive %*% colSums(row_scores(fit, held$beta))[names] / dispersion
  form <- function(vector, variance) sum(vector * solve(variance, vector))
  lapply(all, function(variance) list(
    factor = solve(variance, all$naive),
    lr = (held$deviance - fit$deviance) / dispersion * form(gap, variance) / form(gap, all$naive),
    score = form(step, variance),
    wald = form(gap, variance)
  ))
}

# The 95% likelihood-ratio interval with HC3 and F.
robust_interval <- function(fit, name) {
  all <- variances(fit, name)
  allowed <- qf(0.95, 1, fit$df.residual) * drop(all$small_sample / all$naive) * summary(fit)$dispersion
  excess <- function(value) held_at(fit, name, value)$deviance - fit$deviance - allowed
  sapply(c(-3, 3) * sqrt(drop(all$small_sample)), function(reach) {
    uniroot(excess, coef(fit)[[name]] + c(0, reach), tol = 1e-12)$root
  })
}
