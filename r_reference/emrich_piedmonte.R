# Emrich and Piedmonte's (1991) method in plain R: one root search for each pair.

# The probability that two normal variables with correlation r fall below their p-quantiles.
both_below <- function(p1, p2, r) {
  as.numeric(mvtnorm::pmvnorm(upper = qnorm(c(p1, p2)), corr = matrix(c(1, r, r, 1), 2)))
}

# The latent correlation that gives two binary responses the Pearson correlation `corr`.
latent_correlation <- function(p1, p2, corr, tol = 1e-10) {
  p11 <- p1 * p2 + corr * sqrt(p1 * (1 - p1) * p2 * (1 - p2))
  uniroot(function(r) both_below(p1, p2, r) - p11, c(-1, 1), tol = tol)$root
}

latent_matrix <- function(prob, corr) {
  latent <- diag(length(prob))
  for (i in seq_along(prob)) {
    for (j in seq_len(i - 1)) {
      latent[i, j] <- latent[j, i] <- latent_correlation(prob[i], prob[j], corr[i, j])
    }
  }
  latent
}

nearest_correlation <- function(latent) {
  repaired <- Matrix::nearPD(
    latent, corr = TRUE, do2eigen = FALSE, eig.tol = 1e-14, conv.tol = 1e-12, maxit = 10000
  )
  as.matrix(repaired$mat)
}

# `size` draws, one to a row.
correlated_binary <- function(size, prob, corr) {
  latent <- latent_matrix(prob, corr)
  if (min(eigen(latent, symmetric = TRUE, only.values = TRUE)$values) < 0) {
    latent <- nearest_correlation(latent)
  }
  z <- mvtnorm::rmvnorm(size, sigma = latent)
  1 * sweep(z, 2, qnorm(prob), "<=")
}
