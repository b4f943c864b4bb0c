# Record R's answers for tests/regression. From the checkout: Rscript r_reference/record_glm.R

source("r_reference/glm_answers.R")
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
options(width = 80, useFancyQuotes = TRUE)

set.seed(20)
n <- 36
data <- data.frame(
  id = rep(1:9, times = c(1, 3, 4, 4, 4, 4, 5, 5, 6)),
  x = round(runif(n, -1, 1), 3),
  g = sample(c("a", "b", "c"), n, replace = TRUE),
  time = round(runif(n, 1, 3), 2),
  trials = sample(4:12, n, replace = TRUE)
)
eta <- 0.6 * data$x + 0.4 * (data$g == "b")
data$count <- rnbinom(n, size = 4, mu = data$time * exp(1 + eta))
data$cured <- rbinom(n, data$trials, plogis(eta))
data$yes <- ifelse(runif(n) < plogis(2 * eta), "yes", "no")
data$amount <- round(rgamma(n, 12, 12 / exp(1 + eta)), 3)
data$twice <- 2 * data$x
data$x[5] <- NA

cases <- list(
  gaussian = list(formula = "amount ~ x * g", family = "gaussian", weights = "time"),
  logistic = list(formula = "factor(yes) ~ x + g", family = "binomial"),
  probit = list(formula = "cbind(cured, trials - cured) ~ x + g",
                family = "binomial(link = 'probit')"),
  poisson = list(formula = "count ~ x + twice + g", family = "poisson", offset = "log(time)"),
  quasipoisson = list(formula = "count ~ x + g", family = "quasipoisson", subset = "time > 1.2"),
  Gamma = list(formula = "amount ~ x + g", family = "Gamma(link = 'log')", weights = "trials")
)

longley_fit <- glm(Employed ~ ., data = longley)
answers <- list(
  format_version = 1,
  data = as.list(data),
  cases = cases,
  answers = suppressWarnings(lapply(cases, glm_answers, data)),
  # Longley's (1967) data, from R's datasets package.
  longley = list(x = unname(model.matrix(longley_fit)[, ]), y = longley$Employed,
                 coefficients = unname(coef(longley_fit)))
)
jsonlite::write_json(answers, "tests/recorded/glm.json", digits = I(17), auto_unbox = TRUE,
                     na = "null")
