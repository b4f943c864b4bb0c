# Records the criteria of R's gee fits, and geepack's QIC, on the epilepsy trial.
# Run from the top of the checkout: Rscript r_reference/record_criteria.R
source("r_reference/criteria.R")
trial <- transform(MASS::epil, id = subject)
subsets <- c(balanced = "subject > 0", dropout = "period <= 4 - subject %% 3")
models <- list(
    c("y ~ lbase + trt + period", "poisson()"),
    c("log(y + 1) ~ lbase + trt + V4", "gaussian()"),
    c("as.numeric(y > 4) ~ lbase + period", "binomial()"),
    c("I(y + 1) ~ lbase + period", "Gamma(link = 'log')"))
structures <- c("independence", "exchangeable", "AR-M", "unstructured")

criteria <- qic <- list()
for (subset in subsets) for (model in models) for (structure in structures) {
    rows <- trial[eval(str2lang(subset), trial), ]
    family <- eval(str2lang(model[2]))
    case <- list(formula = model[1], family = model[2], subset = subset, corstr = structure)
    values <- gee_criteria(as.formula(model[1]), rows, family, structure)
    criteria[[length(criteria) + 1]] <- c(case, list(values = as.list(values)))

    case$corstr <- sub("AR-M", "ar1", case$corstr)
    fit <- do.call(geepack::geeglm, list(
        as.formula(model[1]), family, rows, id = rows$id, corstr = case$corstr,
        control = geepack::geese.control(epsilon = 1e-10, maxit = 200)))
    qic[[length(qic) + 1]] <- c(case, list(values = as.list(geepack::QIC(fit))))
}
jsonlite::write_json(list(criteria = criteria, qic = qic), "tests/recorded/criteria.json",
                     digits = 12, auto_unbox = TRUE, na = "string")
