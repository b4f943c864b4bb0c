# Generated numbers and tables, each with the way R prints it.
# report_cases(seed, count) returns them as JSON. Numbers travel as text, to keep every bit.

exact <- function(x) I(ifelse(is.na(x), "nan", sprintf("%.17g", x)))
pick <- function(choices) choices[[sample.int(length(choices), 1)]]
printed <- function(code) I(capture.output(code))

some_numbers <- function(n, special = TRUE) {
  centre <- pick(list(0, 0, runif(1, -6, 7), runif(1, -20, 20), runif(1, -290, 290)))
  x <- rnorm(n) * 10^(centre + rnorm(n, sd = pick(c(0, 0.5, 2))))
  x <- switch(pick(1:5), x, abs(x), signif(x, pick(1:4)), round(x, pick(0:5)),
              10^round(log10(abs(x))) * (1 - 10^-runif(n, 1, 9)))
  if (special) x[runif(n) < 0.08] <- pick(c(NA, NA, 0, Inf, -Inf))
  x
}

some_p_values <- function(n) {
  p <- 10^-(runif(n) * pick(c(1, 3, 6, 20, 40)))
  p[runif(n) < 0.1] <- pick(c(NA, 0, 1, 0.05, 0.001, 0.1, 1e-4, 1e-5))
  p
}

some_names <- function(n) {
  stems <- c("x", "(Intercept)", "log(base/4)", "trtprogabide:age", "et\u00e0", "\u5e74\u9f62",
             "e\u0301", "a\tb", "c\\d", strrep("long", pick(c(5, 12, 22))))
  paste0(sample(stems, n, TRUE, c(8, 3, 3, 2, 1, 1, 1, 0.3, 0.3, 0.4)), seq_len(n))
}

table_case <- function(x, ...) {
  list(rows = I(rownames(x)), columns = I(colnames(x)), values = exact(c(as.matrix(x))), ...)
}

some_matrix <- function() {
  rows <- pick(1:5)
  columns <- pick(1:9)
  matrix(replicate(columns, some_numbers(rows)), rows,
         dimnames = list(some_names(rows), some_names(columns)))
}

makers <- list(
  format = function(digits) {
    x <- some_numbers(pick(1:5))
    nsmall <- pick(c(0, 0, 2))
    list(values = exact(x), nsmall = nsmall, shown = I(format(x, digits = digits, nsmall = nsmall)))
  },
  pvalues = function(digits) {
    p <- some_p_values(pick(1:5))
    list(values = exact(p), shown = I(format.pval(p, digits = digits)))
  },
  rounding = function(digits) {
    x <- some_numbers(4)
    list(values = exact(x), round = exact(round(x, digits)), signif = exact(signif(x, digits)),
         zapsmall = exact(zapsmall(x, digits)))
  },
  vector = function(digits) {
    x <- some_numbers(pick(1:14))
    names(x) <- some_names(length(x))
    list(names = I(names(x)), values = exact(x), shown = printed(print(x, digits = digits)),
         spaced = printed(print(format(x, digits = digits), print.gap = 2, quote = FALSE)))
  },
  matrix = function(digits) {
    x <- some_matrix()
    text <- format(x, digits = digits, trim = TRUE)
    table_case(x, shown = printed(print(x, digits = digits)), text = I(c(text)),
               left = printed(print(text, quote = FALSE, print.gap = 2)),
               right = printed(print(text, quote = FALSE, right = TRUE)))
  },
  bare = function(digits) {
    n <- pick(c(1, 4, 8, 9, 10, 12))
    x <- matrix(runif(1, -1, 1)^abs(outer(1:n, 1:n, "-")), n)
    list(size = n, values = exact(c(x)), shown = printed(print(x, digits = digits)))
  },
  frame = function(digits) {
    x <- some_matrix()
    label <- replace(some_names(nrow(x)), runif(nrow(x)) < 0.2, NA)
    count <- sample(c(1L, 25L, 100000L), nrow(x), TRUE)
    d <- data.frame(x, label, count, large = count > 1, check.names = FALSE)
    table_case(x, label = I(label), count = I(count), shown = printed(print(d, digits = digits)),
               unnamed = printed(print(d, digits = digits, row.names = FALSE)))
  },
  coefficients = function(digits) {
    n <- pick(1:6)
    estimate <- some_numbers(n, special = FALSE)
    error <- abs(estimate) * 10^rnorm(n, -0.3, pick(c(0.3, 1, 3))) + pick(c(0, 0, 1e-3))
    x <- cbind(estimate, error, estimate / error, 2 * pnorm(-abs(estimate / error)))
    x[is.nan(x)] <- NA
    x[runif(n) < 0.1, ] <- NA
    dimnames(x) <- list(some_names(n), c("Estimate", "Std. Error", "z value", "Pr(>|z|)"))
    x <- x[, seq_len(pick(c(4, 4, 4, 3))), drop = FALSE]
    table_case(x, shown = printed(printCoefmat(x, digits = digits)))
  },
  anova = function(digits) {
    n <- pick(2:5)
    columns <- pick(list(
      c("Df", "Deviance", "Resid. Df", "Resid. Dev"),
      c("Df", "Deviance", "Resid. Df", "Resid. Dev", "Pr(>Chi)"),
      c("Df", "Deviance", "Resid. Df", "Resid. Dev", "F", "Pr(>F)"),
      c("Resid. Df", "Resid. Dev", "Df", "Deviance", "Rao", "Pr(>Chi)"),
      c("Resid. Df", "Resid. Dev", "Df", "Deviance", "Cp"),
      c("Df", "Deviance", "AIC", "LRT", "Pr(>Chi)"),
      c("Df", "Deviance", "AIC", "scaled dev.", "Pr(>Chi)"),
      c("Df", "Deviance", "AIC", "F value", "Pr(>F)"),
      c("Df", "Sum Sq", "Mean Sq", "F value", "Pr(>F)"),
      c("Res.Df", "Df", "Chisq", "Pr(>Chisq)"),
      c("Df", "X2", "P(>|Chi|)")))
    x <- sapply(columns, function(name) {
      if (grepl("Df", name)) return(round(10^runif(n, 0, pick(c(1, 3, 6)))))
      if (grepl("^P", name)) some_p_values(n) else some_numbers(n, special = FALSE)
    })
    x[1, runif(length(columns)) < 0.5] <- NA
    rownames(x) <- some_names(n)
    heading <- c("Analysis of Deviance Table\n", "Model 1: y ~ x\nModel 2: y ~ x + z")
    table <- structure(as.data.frame(x), heading = heading, class = c("anova", "data.frame"))
    table_case(x, heading = heading, shown = printed(print(table, digits = digits)))
  }
)

report_cases <- function(seed, count) {
  locale <- Sys.getlocale("LC_CTYPE")
  Sys.setlocale("LC_CTYPE", "C.UTF-8")
  saved <- options(width = 80, useFancyQuotes = TRUE)
  on.exit({ options(saved); Sys.setlocale("LC_CTYPE", locale) })
  set.seed(seed)
  cases <- lapply(makers, function(make) {
    lapply(sample(c(1:8, 3:5), count, TRUE), function(digits) c(digits = digits, make(digits)))
  })
  as.character(jsonlite::toJSON(cases, auto_unbox = TRUE, na = "null"))
}
