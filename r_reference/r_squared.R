# The four coefficients of determination of a glm against a smaller one, from their definitions.
arc_length <- function(variance, from, to) {
  slope <- function(mu) Im(variance(complex(real = mu, imaginary = 1e-20))) / 1e-20
  integrate(function(mu) sqrt(1 + slope(mu)^2), from, to, rel.tol = 1e-12)$value
}

r_squared <- function(fit, smaller) {
  arcs <- function(model) mapply(arc_length, list(fit$family$variance), fit$y, fitted(model))^2
  left <- arcs(fit)
  total <- arcs(smaller)
  lr <- 1 - exp(2 / nobs(fit) * c(logLik(smaller) - logLik(fit)))
  list(
    lr = lr,
    n = lr / (1 - exp(2 / nobs(fit) * c(logLik(smaller)))),
    kl = 1 - fit$deviance / smaller$deviance,
    v = 1 - sum(left) / sum(total),
    v_weighted = 1 - sum(fit$prior.weights * left) / sum(fit$prior.weights * total),
    df_ratio = smaller$df.residual / fit$df.residual
  )
}
