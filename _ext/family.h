/* Links and variance functions over a block of rows; pygeesel/families holds their NumPy twins.
 *
 * Means are kept a rounding error away from their bounds, at the points where R keeps them.
 */
#ifndef PG_FAMILY_H
#define PG_FAMILY_H

#include <float.h>

#include "vector.h"

enum { PG_IDENTITY, PG_LOG, PG_LOGIT, PG_PROBIT, PG_CLOGLOG, PG_CAUCHIT, PG_INVERSE,
       PG_INVERSE_SQUARE, PG_SQRT, PG_POWER };
enum { PG_CONSTANT, PG_BINOMIAL, PG_MU, PG_MU2, PG_MU3, PG_NEGATIVE_BINOMIAL, PG_TWEEDIE };

/* `power` is the link's. `theta` is the negative binomial's, or the power of a Tweedie variance. */
typedef struct { int link, variance; double power, theta; } pg_family;

#define PG_PI 3.14159265358979323846
#define PG_ROWS for (ptrdiff_t i = 0; i < n; i++)

PG_INLINE double pg_at_least(double x, double low) { return x < low ? low : x; }
PG_INLINE double pg_at_most(double x, double high) { return x > high ? high : x; }

/* Tell whether no mean is near a bound, as is usual. Holding them there doubles the work. */
PG_INLINE int pg_is_moderate(ptrdiff_t n, const double *eta) {
    int64_t moderate = 0;
    PG_ROWS moderate += fabs(eta[i]) <= 30.0;
    return moderate == n;
}

/* mu, and its derivative in eta. */
PG_INLINE void pg_mean(const pg_family *f, ptrdiff_t n, const double *__restrict eta,
                       double *__restrict mu, double *__restrict slope) {
    int is_moderate;
    switch (f->link) {
    case PG_IDENTITY:
        PG_ROWS { mu[i] = eta[i]; slope[i] = 1.0; }
        break;
    case PG_LOG:
        if (pg_is_moderate(n, eta)) PG_ROWS mu[i] = slope[i] = pg_moderate_exp(eta[i]);
        else PG_ROWS mu[i] = slope[i] = pg_at_least(pg_exp(eta[i]), DBL_EPSILON);
        break;
    case PG_LOGIT:
        is_moderate = pg_is_moderate(n, eta);
        if (is_moderate) PG_ROWS slope[i] = pg_moderate_exp(eta[i]);
        else PG_ROWS {
            double odds = eta[i] < -30.0 ? DBL_EPSILON : pg_exp(eta[i]);
            slope[i] = eta[i] > 30.0 ? 1.0 / DBL_EPSILON : odds;
        }
        PG_ROWS {
            double odds = slope[i], failure = 1.0 / (1.0 + odds), success = odds * failure;
            /* Near 1, only this form leaves 1 - mu with its digits. */
            mu[i] = odds > 1.0 ? 1.0 - failure : success;
            slope[i] = success * failure;
        }
        if (!is_moderate) PG_ROWS slope[i] = fabs(eta[i]) > 30.0 ? DBL_EPSILON : slope[i];
        break;
    case PG_PROBIT:
        PG_ROWS {
            double z = pg_at_most(pg_at_least(eta[i], -8.125890664701906), 8.125890664701906);
            mu[i] = 0.5 * erfc(-z * 0.70710678118654752440);
        }
        PG_ROWS slope[i] =
            pg_at_least(0.39894228040143267794 * pg_exp(-0.5 * eta[i] * eta[i]), DBL_EPSILON);
        break;
    case PG_CLOGLOG:
        PG_ROWS {
            mu[i] = pg_exp(pg_at_most(eta[i], 700.0));
            slope[i] = pg_at_least(mu[i] * pg_exp(-mu[i]), DBL_EPSILON);
        }
        PG_ROWS mu[i] = pg_at_least(pg_at_most(-expm1(-mu[i]), 1.0 - DBL_EPSILON), DBL_EPSILON);
        break;
    case PG_CAUCHIT:
        PG_ROWS {
            double tail = pg_at_least(atan2(1.0, fabs(eta[i])) / PG_PI, DBL_EPSILON);
            mu[i] = eta[i] > 0.0 ? 1.0 - tail : tail;
            slope[i] = pg_at_least(1.0 / (PG_PI * (1.0 + eta[i] * eta[i])), DBL_EPSILON);
        }
        break;
    case PG_INVERSE:
        PG_ROWS { mu[i] = 1.0 / eta[i]; slope[i] = -mu[i] * mu[i]; }
        break;
    case PG_INVERSE_SQUARE:
        PG_ROWS { mu[i] = 1.0 / sqrt(eta[i]); slope[i] = -0.5 * mu[i] * mu[i] * mu[i]; }
        break;
    case PG_SQRT:
        PG_ROWS { mu[i] = eta[i] * eta[i]; slope[i] = 2.0 * eta[i]; }
        break;
    default:
        PG_ROWS {
            mu[i] = pg_at_least(pow(eta[i], 1.0 / f->power), DBL_EPSILON);
            double steepness = pow(eta[i], 1.0 / f->power - 1.0) / fabs(f->power);
            slope[i] = copysign(pg_at_least(steepness, DBL_EPSILON), f->power);
        }
    }
}

/* The same, while memory fetches the next block of `p` columns and of `y`. */
PG_INLINE void pg_mean_ahead(const pg_family *f, ptrdiff_t n, const double *eta, double *mu,
                             double *slope, const double *x, ptrdiff_t ldx, ptrdiff_t p,
                             const double *y) {
    for (ptrdiff_t at = 0; at < n; at += 64) {
        for (ptrdiff_t j = 0; j < p && p <= 64; j++) pg_fetch(x + j * ldx + n + at, 64);
        pg_fetch(y + n + at, 64);
        pg_mean(f, n - at < 64 ? n - at : 64, eta + at, mu + at, slope + at);
    }
}

PG_INLINE void pg_variance(const pg_family *f, ptrdiff_t n, const double *__restrict mu,
                           double *__restrict v) {
    double theta = f->theta, per_theta = 1.0 / theta;
    switch (f->variance) {
    case PG_CONSTANT: PG_ROWS v[i] = 1.0; break;
    case PG_BINOMIAL: PG_ROWS v[i] = mu[i] * (1.0 - mu[i]); break;
    case PG_MU: PG_ROWS v[i] = mu[i]; break;
    case PG_MU2: PG_ROWS v[i] = mu[i] * mu[i]; break;
    case PG_MU3: PG_ROWS v[i] = mu[i] * mu[i] * mu[i]; break;
    case PG_TWEEDIE: PG_ROWS v[i] = pg_exp(theta * pg_log(mu[i])); break;
    default: PG_ROWS v[i] = mu[i] + mu[i] * mu[i] * per_theta;
    }
}

/* How many rows have a linear predictor or a mean that the family cannot have. */
PG_INLINE int64_t pg_count_invalid(const pg_family *f, ptrdiff_t n, const double *eta,
                                   const double *mu) {
    double low = f->variance == PG_CONSTANT ? -INFINITY : 0.0;
    double high = f->variance == PG_BINOMIAL ? 1.0 : INFINITY;
    double eta_low = f->link >= PG_INVERSE_SQUARE ? 0.0 : -INFINITY;
    int64_t valid = 0;
    PG_ROWS valid += (mu[i] > low) & (mu[i] < high) & (eta[i] > eta_low) & (eta[i] < INFINITY);
    return n - valid;
}

PG_INLINE double pg_y_log_ratio(double y, double mu) { return y * pg_log(y > 0.0 ? y / mu : 1.0); }

/* (x^power - 1) / power from log(x), with its digits near a power of 0. */
PG_INLINE double pg_box_cox(double log_x, double power) {
    return power == 0.0 ? log_x : expm1(power * log_x) / power;
}

PG_INLINE double pg_tweedie_deviance(double y, double mu, double p) {
    if (y == 0.0) return p == 2.0 ? 2.0 * log(10.0 * mu) : 2.0 * pow(mu, 2.0 - p) / (2.0 - p);
    double gap = log(y / mu);
    return 2.0 * pow(mu, 2.0 - p) * (y / mu * pg_box_cox(gap, 1.0 - p) - pg_box_cox(gap, 2.0 - p));
}

/* Each row's deviance, before its prior weight. */
PG_INLINE void pg_unit_deviance(const pg_family *f, ptrdiff_t n, const double *__restrict y,
                                const double *__restrict mu, double *__restrict d) {
    int64_t binary = 0;
    double theta = f->theta;
    switch (f->variance) {
    case PG_CONSTANT:
        PG_ROWS d[i] = (y[i] - mu[i]) * (y[i] - mu[i]);
        break;
    case PG_BINOMIAL:
        PG_ROWS binary += (y[i] == 0.0) | (y[i] == 1.0);
        if (binary == n) PG_ROWS d[i] = -2.0 * pg_log(y[i] > 0.0 ? mu[i] : 1.0 - mu[i]);
        else PG_ROWS d[i] =
            2.0 * (pg_y_log_ratio(y[i], mu[i]) + pg_y_log_ratio(1.0 - y[i], 1.0 - mu[i]));
        break;
    case PG_MU:
        PG_ROWS d[i] = 2.0 * (pg_y_log_ratio(y[i], mu[i]) - (y[i] - mu[i]));
        break;
    case PG_MU2: /* A zero has infinite deviance; R counts it as a 1 in the log, and so do we. */
        PG_ROWS d[i] = pg_at_least(
            2.0 * ((y[i] - mu[i]) / mu[i] - pg_log((y[i] == 0.0 ? 1.0 : y[i]) / mu[i])), 0.0);
        break;
    case PG_MU3:
        PG_ROWS d[i] = (y[i] - mu[i]) * (y[i] - mu[i]) / (y[i] * mu[i] * mu[i]);
        break;
    case PG_TWEEDIE:
        PG_ROWS d[i] = pg_tweedie_deviance(y[i], mu[i], theta);
        break;
    default:
        PG_ROWS d[i] = 2.0 * (pg_y_log_ratio(y[i], mu[i]) -
                              (y[i] + theta) * log1p((y[i] - mu[i]) / (mu[i] + theta)));
    }
}

/* The deviance of rows without weights; `work` is scratch. The chances of binary rows are
 * multiplied first, which saves most logarithms. None is below 1e-16, so eight cannot underflow. */
PG_INLINE double pg_deviance(const pg_family *f, ptrdiff_t n, const double *__restrict y,
                             const double *__restrict mu, double *__restrict work) {
    int64_t binary = 0;
    if (f->variance == PG_BINOMIAL && f->link >= PG_LOGIT && f->link <= PG_CAUCHIT && n == PG_BLOCK)
        PG_ROWS binary += (y[i] == 0.0) | (y[i] == 1.0);
    if (binary < PG_BLOCK) {
        pg_unit_deviance(f, n, y, mu, work);
        return pg_sum(n, work);
    }
    for (int i = 0; i < PG_BLOCK; i++) work[i] = y[i] > 0.0 ? mu[i] : 1.0 - mu[i];
    for (int half = PG_BLOCK / 2; half >= PG_BLOCK / 8; half /= 2)
        for (int i = 0; i < half; i++) work[i] *= work[half + i];
    for (int i = 0; i < PG_BLOCK / 8; i++) work[i] = pg_log(work[i]);
    return -2.0 * pg_sum(PG_BLOCK / 8, work);
}

/* Divide the slopes by the standard deviations, and set the Pearson residuals.
 * `prior` may be NULL, and `work` is scratch. */
PG_INLINE void pg_standardise(const pg_family *f, ptrdiff_t n, const double *__restrict y,
                              const double *__restrict prior, const double *__restrict mu,
                              double *__restrict work, double *__restrict slope,
                              double *__restrict pearson) {
    if (!prior && f->variance == PG_CONSTANT) {
        PG_ROWS pearson[i] = y[i] - mu[i];
        return;
    }
    pg_variance(f, n, mu, work);
#define PG_STANDARDISE(weight)                   \
    PG_ROWS {                                    \
        double scale = sqrt((weight) / work[i]); \
        slope[i] *= scale;                       \
        pearson[i] = (y[i] - mu[i]) * scale;     \
    }
    if (prior) PG_STANDARDISE(prior[i])
    else PG_STANDARDISE(1.0)
}

/* Set the roots of the working weights, and the working residuals times them; return the deviance.
 * `prior` may be NULL, and `work` is scratch. */
PG_INLINE double pg_weigh(const pg_family *f, ptrdiff_t n, const double *__restrict y,
                          const double *__restrict prior, const double *__restrict mu,
                          const double *__restrict slope, double *__restrict work,
                          double *__restrict root, double *__restrict residual) {
    double deviance;
    if (prior) {
        pg_unit_deviance(f, n, y, mu, work);
        PG_ROWS work[i] = prior[i] > 0.0 ? work[i] * prior[i] : 0.0;
        deviance = pg_sum(n, work);
    } else deviance = pg_deviance(f, n, y, mu, work);
    pg_variance(f, n, mu, work);
#define PG_WEIGH(weight)                                          \
    PG_ROWS {                                                     \
        double scale = sqrt(weight);                              \
        root[i] = scale * fabs(slope[i]);                         \
        residual[i] = copysign(scale, slope[i]) * (y[i] - mu[i]); \
    }
    if (prior) PG_WEIGH(prior[i] > 0.0 ? prior[i] / work[i] : 0.0)
    else PG_WEIGH(1.0 / work[i])
    return deviance;
}

#endif
