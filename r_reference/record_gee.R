# Records what gee and geepack give on the epilepsy trial, in tests/recorded/gee.json.
# Run from the checkout: Rscript r_reference/record_gee.R
suppressMessages({library(gee); library(geepack)})
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
options(width = 80, useFancyQuotes = TRUE)
epilepsy <- read.csv("pygeesel/datasets/epilepsy.csv", stringsAsFactors = TRUE)

# A case is a list of arguments as pygeesel takes them. R wants these ones unquoted.
unquoted <- c("formula", "family", "id", "subset", "waves", "weights")
as_call <- function(name, arguments) {
    given <- intersect(names(arguments), unquoted)
    arguments[given] <- lapply(arguments[given], str2lang)
    control <- intersect(names(arguments), c("epsilon", "maxit"))
    if (length(control)) {
        arguments$control <- do.call(geese.control, arguments[control])
        arguments[control] <- NULL
    }
    names(arguments) <- chartr("_", ".", names(arguments))
    as.call(c(as.name(name), arguments, data = quote(epilepsy)))
}
printed <- function(x) {
    on.exit(options(digits = 7))  # geepack's summary leaves it at 4.
    I(capture.output(print(x)))
}

models <- list(
    list(formula = "y ~ lbase + trt + lage + V4", family = "poisson"),
    list(formula = "I(as.numeric(y > 4)) ~ lbase + trt + period", family = "binomial"),
    list(formula = "I(log(y + 1)) ~ lbase * trt + period", family = "gaussian"),
    list(formula = "I(y + 1) ~ lbase + V4", family = "Gamma(link = 'log')")
)
dropout <- "period < 4 | subject %% 3 != 0"
gaps <- "!(period == 2 & subject %% 4 == 0) & !(period == 1 & subject %% 7 == 0)"

gee_case <- function(model, ..., show = FALSE) {
    arguments <- c(model, id = "subject", list(...))
    capture.output(fit <- suppressMessages(eval(as_call("gee", arguments))))
    case <- list(arguments = arguments, coefficients = unname(coef(fit)), scale = fit$scale,
                 naive = fit$naive.variance, robust = fit$robust.variance,
                 correlation = fit$working.correlation, iterations = fit$iterations)
    if (show) c(case, list(print = printed(fit), summary = printed(summary(fit)))) else case
}

geeglm_case <- function(model, ..., show = FALSE) {
    arguments <- c(model, id = "subject", list(...))
    fit <- eval(as_call("geeglm", arguments))
    tables <- summary(fit)
    case <- list(arguments = arguments, coefficients = unname(coef(fit)),
                 scale = unname(fit$geese$gamma), alpha = I(unname(fit$geese$alpha)),
                 naive = fit$geese$vbeta.naiv, robust = fit$geese$vbeta,
                 errors = tables$coefficients$Std.err,
                 nuisance_errors = I(c(tables$dispersion$Std.err, tables$corr$Std.err)))
    if (!show) return(case)
    # geepack's anova never returns for a fit that has zcor.
    if (is.null(arguments$zcor)) case$anova <- printed(anova(fit))
    c(case, list(print = printed(fit), summary = printed(tables)))
}

gee_cases <- geeglm_cases <- list()
add <- function(cases, ...) c(cases, list(...))
orders <- c(independence = 1, exchangeable = 1, `AR-M` = 1, `AR-M` = 2, stat_M_dep = 2,
            non_stat_M_dep = 2, unstructured = 1)
for (m in seq_along(models)) {
    for (i in seq_along(orders)) {
        rows <- if ((m + i) %% 2) list(subset = dropout)
        gee_cases <- add(gee_cases, gee_case(c(models[[m]], rows), corstr = names(orders)[i],
                                             Mv = orders[[i]], show = i %% 4 + 1 == m))
    }
    structures <- c("independence", "exchangeable", "ar1", "unstructured")
    for (i in seq_along(structures)) {
        rows <- if ((m + i) %% 2) list(subset = dropout)
        geeglm_cases <- add(geeglm_cases, geeglm_case(c(models[[m]], rows),
                                                      corstr = structures[i], show = i == m))
    }
}
counts <- models[[1]]
gee_cases <- add(
    gee_cases,
    gee_case(counts, corstr = "fixed", R = 0.5^abs(outer(1:4, 1:4, "-")), show = TRUE),
    gee_case(counts, corstr = "AR-M", scale_fix = TRUE, scale_value = 2, tol = 1e-9, show = TRUE),
    gee_case(counts, corstr = "unstructured", b = c(1.5, 1, 0, 0, 0)),
    gee_case(counts, corstr = "exchangeable", subset = "period < 2 | subject > 9"),
    gee_case(counts, corstr = "unstructured", subset = "period < 2 | subject > 9"),
    gee_case(list(formula = "y ~ trt + V4 + offset(lbase)", family = "poisson"), corstr = "AR-M"),
    gee_case(list(formula = "cbind(y, base) ~ trt + V4", family = "binomial(link = 'probit')"),
             corstr = "exchangeable")
)
lags <- rep(c(1, 2, 3, 1, 2, 1), 59)
weighted <- c(counts, weights = "1 + (subject + period) %% 3")
geeglm_cases <- add(
    geeglm_cases,
    geeglm_case(counts, corstr = "ar1", scale_fix = TRUE, show = TRUE),
    geeglm_case(counts, corstr = "ar1", subset = gaps, waves = "period^2"),
    geeglm_case(counts, corstr = "fixed", zcor = 0.5^lags, show = TRUE),
    geeglm_case(counts, corstr = "fixed", zcor = 0.5^lags, std_err = "jack"),
    geeglm_case(counts, corstr = "userdefined", zcor = cbind(1, lags, deparse.level = 0),
                show = TRUE),
    geeglm_case(weighted, corstr = "userdefined", zcor = cbind(1, lags, deparse.level = 0)),
    geeglm_case(weighted, corstr = "exchangeable", subset = dropout),
    geeglm_case(weighted, corstr = "ar1", scale_fix = TRUE),
    geeglm_case(weighted, corstr = "unstructured", subset = dropout),
    geeglm_case(list(formula = "cbind(y, base) ~ trt + V4", family = "binomial"), corstr = "ar1")
)
for (std_err in c("jack", "j1s", "fij")) for (corstr in c("independence", "ar1", "unstructured")) {
    geeglm_cases <- add(geeglm_cases, geeglm_case(models[[2]], corstr = corstr, std_err = std_err,
                                                  subset = dropout))
}

jsonlite::write_json(list(gee = gee_cases, geeglm = geeglm_cases), "tests/recorded/gee.json",
                     digits = I(13), auto_unbox = TRUE)
