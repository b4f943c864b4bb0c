# The 17 criteria, written out densely from their formulas (Patarini 2024; Zhu & Zhu 2013).
# Slow on purpose: every cluster gets its own matrices.

# -2 log R for a zero mean of the rows of g, by minimising the dual with a general optimiser.
empirical_deviance <- function(g) {
    g <- qr.Q(qr(g))
    dual <- function(lambda) {
        tilt <- 1 + g %*% lambda
        if (any(tilt <= 0)) Inf else -sum(log(tilt))
    }
    slope <- function(lambda) -colSums(g / c(1 + g %*% lambda))
    best <- optim(numeric(ncol(g)), dual, slope, method = "BFGS",
                  control = list(reltol = 1e-15, maxit = 5000))
    total_weight <- mean(1 / (1 + g %*% best$par))
    if (abs(total_weight - 1) > 1e-5) Inf else -2 * best$value
}

# `R` is the working correlation, `visit` indexes it, and `q` counts its estimated parameters.
dense_criteria <- function(x, y, id, visit, family, beta, phi, R, q, weights = 1 + 0 * y) {
    eta <- c(x %*% beta)
    mu <- family$linkinv(eta)
    a <- family$variance(mu) / weights
    members <- split(seq_along(y), id)
    K <- length(members)
    p <- ncol(x)
    m <- nrow(R)

    omega <- bread <- meat <- matrix(0, p, p)
    mean_ss <- mean_v <- seen <- matrix(0, m, m)
    g <- matrix(0, K, p + m - 1)
    sc <- log_det <- 0
    for (k in seq_len(K)) {
        i <- members[[k]]
        t <- visit[i]
        D <- family$mu.eta(eta[i]) * x[i, , drop = FALSE]
        S <- y[i] - mu[i]
        V <- phi * sqrt(outer(a[i], a[i])) * R[t, t]
        score <- crossprod(D, solve(V, S))
        omega <- omega + crossprod(D, D / a[i]) / phi
        bread <- bread + crossprod(D, solve(V, D))
        meat <- meat + tcrossprod(score)
        sc <- sc + sum(S * solve(V, S))
        log_det <- log_det + c(determinant(V)$modulus)
        mean_ss[t, t] <- mean_ss[t, t] + outer(S, S)
        mean_v[t, t] <- mean_v[t, t] + V
        seen[t, t] <- seen[t, t] + 1
        products <- outer(S, S) / sqrt(outer(a[i], a[i]))
        g[k, ] <- c(score, sapply(seq_len(m - 1), function(lag) {
            at_lag <- outer(t, t, "-") == lag
            sum(products[at_lag]) - R[1, 1 + lag] * phi * (sum(at_lag) - p / K)
        }))
    }
    mean_ss <- mean_ss / seen
    mean_v <- mean_v / seen

    kind <- if (family$family == "quasi") family$varfun else family$family
    Q <- sum(weights * switch(kind,
        gaussian = -(y - mu)^2 / 2,
        binomial = y * qlogis(mu) + log(1 - mu),
        poisson = y * log(mu) - mu,
        Gamma = , `mu^2` = -y / mu - log(mu))) / phi
    W <- solve(bread, t(solve(bread, meat)))
    cic <- sum(diag(omega %*% W))
    lambda <- Re(eigen(solve(bread, meat))$values)
    kappa <- Re(eigen(W %*% solve(W + solve(omega)))$values)
    gap <- mean_ss %*% solve(mean_v) - diag(m)
    gpc <- sc + log_det
    stationary <- isTRUE(all.equal(R, toeplitz(R[1, ]), check.attributes = FALSE))
    el <- if (stationary) empirical_deviance(g) else NA
    c(QIC = -2 * Q + 2 * cic, QICu = -2 * Q + 2 * p, CIC = cic, SC = sc,
      RJ = sqrt((1 - mean(lambda))^2 + (1 - mean(lambda^2))^2),
      Delta1 = mean((lambda - 1)^2), Delta2 = sum(log(lambda)^2), G = sum(diag(gap %*% gap)),
      GPC = gpc, GAIC = gpc + 2 * (p + q), GBIC = gpc + log(K) * (p + q),
      EAIC = el + 2 * (p + q), EBIC = el + log(K) * (p + q),
      PT = sum(kappa), WR = prod(kappa), RMR = max(kappa),
      PAC = abs(det(mean_ss) / det(mean_v) - 1))
}

# The criteria of R's own gee fit. The rows must be sorted by `id`, with no visit missed.
gee_criteria <- function(formula, data, family, corstr, Mv = 1) {
    capture.output(fit <- suppressMessages(do.call(gee::gee, list(
        formula, id = data$id, data = data, family = family, corstr = corstr, Mv = Mv,
        tol = 1e-10, maxiter = 200))))
    m <- nrow(fit$working.correlation)
    q <- switch(corstr, independence = 0, exchangeable = 1, unstructured = choose(m, 2), Mv)
    dense_criteria(model.matrix(formula, data), fit$y, data$id, ave(data$id, data$id, FUN = seq_along),
                   family, coef(fit), fit$scale, fit$working.correlation, q)
}
