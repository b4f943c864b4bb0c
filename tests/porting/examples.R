# Run the installed packages' examples, and save each call of the model functions with its fit.
#
#   Rscript examples.R OUTPUT.rds PACKAGE FUNCTION...
#
# Examples attach packages and set options, so they get a process of their own.

arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[2]
traced <- arguments[-(1:2)]
homes <- c(glm = "stats", glm.nb = "MASS", gee = "gee", geeglm = "geepack", geese = "geepack")
unevaluated <- c("id", "waves", "weights", "offset", "subset", "family", "link", "na.action",
                 "etastart", "mustart")
calls <- list()
invisible(Sys.setlocale("LC_COLLATE", "en_US.UTF-8"))
library(package, character.only = TRUE)
pdf(NULL)

# Formulas and what R takes bare become text. Any other argument is its value.
as_given <- function(call, where) {
    read <- function(name, code) {
        if (name %in% unevaluated && !is.character(code)) return(deparse1(code))
        value <- eval(code, where)
        if (inherits(value, "formula")) deparse1(formula(value)) else value
    }
    Map(read, names(call)[-1], as.list(call)[-1])
}

variables <- function(names, where) {
    found <- mget(unique(names), where, ifnotfound = list(NULL), inherits = TRUE)
    Filter(function(value) !is.null(value) && !is.function(value), found)
}

# The arguments that come before the first named one. Python allows no others by position.
positional <- function(real, call) {
    leading <- cumsum(nzchar(allNames(call))) == 0
    as.list(names(match.call(real, call[leading]))[-1])
}

is_fitting <- FALSE
recording <- function(name) function(...) {
    where <- parent.frame()
    real <- getExportedValue(homes[[name]], name)
    call <- match.call(real, sys.call(), envir = where)
    call[[1]] <- call("::", as.name(homes[[name]]), as.name(name))
    if (is_fitting) return(eval(call, where))  # The glm that starts a GEE is no call of the user's.
    is_fitting <<- TRUE
    fit <- tryCatch(eval(call, where), error = identity, finally = is_fitting <<- FALSE)
    given <- as_given(call, where)
    expressions <- unlist(given[names(given) %in% c("formula", "sformula", unevaluated)])
    read <- setdiff(all.vars(parse(text = expressions)), names(given$data))
    record <- list(name = name, given = given, env = variables(read, where), update = pending,
                   positional = positional(real, sys.call()))
    number <- Position(function(other) identical(other[names(record)], record), calls)
    if (is.na(number)) {
        number <- length(calls) + 1L
        calls[[number]] <<- c(record, list(page = page, call = call, fit = fit,
                                           workspace = variables(all.vars(call), where)))
    }
    if (inherits(fit, "error")) stop(fit)
    fit$call[[1]] <- as.name(name)  # So that update() and stepAIC() come back here.
    structure(fit, number = number)
}

pending <- NULL
tracers <- list2env(sapply(traced, recording))
tracers$update <- function(object, ...) {
    call <- match.call(stats::update.default, sys.call())
    if (!is.null(number <- attr(object, "number"))) {
        pending <<- list(of = number, given = as_given(call[-2], parent.frame()))
        on.exit(pending <<- NULL)
    }
    call[[1]] <- quote(stats::update)
    eval(call, parent.frame())
}
tracers$example <- function(topic, ...) {
    run(scripts[[paste0(substitute(topic), ".Rd")]], parent.frame())
}

run <- function(file, scope) {
    code <- gsub("utils::example(", "example(", readLines(file), fixed = TRUE)
    eval(parse(text = code), scope)
}

extract <- function(page) {
    tools::Rd2ex(page, file <- tempfile(), commentDonttest = FALSE)
    file
}
vignettes <- list.files(system.file("doc", package = package), "[.]R$", full.names = TRUE)
scripts <- c(lapply(tools::Rd_db(package), extract), setNames(vignettes, basename(vignettes)))
scripts <- Filter(file.exists, scripts)
# Quoted names count too, for a page that goes on from example("glm").
mentions <- function(file) {
    any(traced %in% unlist(strsplit(as.character(parse(file)), "[^[:alnum:].]")))
}
for (page in names(Filter(mentions, scripts))) {
    set.seed(1)
    run(scripts[[page]], new.env(parent = tracers))
}
saveRDS(calls, arguments[1], compress = FALSE)
