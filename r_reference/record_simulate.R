# Record latent correlations and nearest correlation matrices. From the repository's root:
#   Rscript r_reference/record_simulate.R
source("r_reference/emrich_piedmonte.R")

probabilities <- c(1e-6, 0.001, 0.05, 0.3, 0.5, 0.9, 0.999)
pairs <- expand.grid(
  p1 = probabilities, p2 = probabilities, share = c(-0.999, -0.5, 0.001, 0.3, 0.9, 0.9999)
)
pairs <- pairs[pairs$p1 <= pairs$p2, ]
# Each target is a share of the way to its Frechet bound.
bound <- with(pairs, ifelse(share > 0, p1 * (1 - p2), pmin(p1 * p2, (1 - p1) * (1 - p2))))
pairs$corr <- with(pairs, share * bound / sqrt(p1 * (1 - p1) * p2 * (1 - p2)))
pairs$latent <- with(pairs, mapply(latent_correlation, p1, p2, corr, tol = 1e-14))

set.seed(1)
repairs <- lapply(c(3, 6, 12), function(order) {
  given <- matrix(sample(c(-0.8, -0.3, 0.6, 0.9), order^2, replace = TRUE), order)
  given[upper.tri(given)] <- t(given)[upper.tri(given)]
  diag(given) <- 1
  if (order == 3) given <- matrix(c(1, 1, 0, 1, 1, 1, 0, 1, 1), 3)
  list(given = given, nearest = nearest_correlation(given))
})

jsonlite::write_json(
  list(format_version = 1, pairs = as.list(pairs[-3]), repairs = repairs),
  "tests/recorded/simulate.json", digits = I(17), auto_unbox = TRUE
)
