"""Squared lengths of arcs along a variance function (Zhang 2017), summed over rows."""

from libc.math cimport fabs, sqrt

from vector cimport PG_BLOCK, pg_dot, pg_log, pg_sum

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(arc_rows)
    """
    void arc_rows_at(int level, void* job)

cdef struct Job:
    Py_ssize_t n
    const double* y
    const double* mu
    const double* weights
    double linear
    double quadratic
    const double* series
    Py_ssize_t terms
    double total


cdef inline double asinh_ratio(double z) noexcept nogil:
    # asinh(z)/z for z >= 0, through a log1p that corrects the rounding of 1 + v.
    cdef double v_over_z = 1 + z / (1 + sqrt(1 + z * z))
    cdef double u = 1 + z * v_over_z
    cdef double ratio = v_over_z * pg_log(u) / (u - 1)
    return ratio if u > 1 else 1.0


cdef inline void parabola_arcs(Py_ssize_t n, const double* y, const double* mu, double linear,
                               double quadratic, double* out) noexcept nogil:
    # The closed form, with y - mu factored out: nothing cancels for a short or a straight arc.
    cdef Py_ssize_t i
    cdef double s, t, root_s, root_t, roots, g
    for i in range(n):
        s = linear + 2 * quadratic * y[i]
        t = linear + 2 * quadratic * mu[i]
        root_s = sqrt(1 + s * s)
        root_t = sqrt(1 + t * t)
        roots = root_s + root_t
        g = fabs(1 + root_s * root_t - s * t) / roots
        out[i] = 0.5 * (y[i] - mu[i]) * (
            g * asinh_ratio(g * fabs(s - t)) + 0.5 * (roots + (s + t) * (s + t) / roots)
        )


cdef inline void cubic_arcs_from_zero(Py_ssize_t n, const double* mu, const double* series,
                                      Py_ssize_t terms, double* out) noexcept nogil:
    # With x = sqrt(3) mu the length is (x sqrt(1 + x^4) + 2 J(x)) / sqrt(27), where J is the
    # integral of 1/sqrt(1 + x^4) and J(x) = 2 J(1) - J(1/x). The series gives J(x)/x up to 1.
    cdef double folded[PG_BLOCK]
    cdef double place[PG_BLOCK]
    cdef Py_ssize_t i, k
    cdef double x, j, term, at_one = 0
    for i in range(n):
        x = sqrt(3.0) * mu[i]
        j = 1 / x
        x = j if x > 1 else x
        folded[i] = x
        place[i] = 2 * x * x * x * x - 1
        out[i] = 0
    for k in range(terms):
        term = series[k]
        at_one += term
        for i in range(n):
            out[i] = out[i] * place[i] + term
    for i in range(n):
        x = sqrt(3.0) * mu[i]
        j = out[i] * folded[i]
        j = 2 * at_one - j if x > 1 else j
        out[i] = (x * sqrt(1 + x * x * x * x) + 2 * j) / sqrt(27.0)


cdef void arc_rows "arc_rows"(void* data) noexcept nogil:
    cdef Job* job = <Job*>data
    cdef double arcs[PG_BLOCK]
    cdef double other[PG_BLOCK]
    cdef Py_ssize_t i, size, first = 0
    cdef const double* y
    cdef const double* mu
    cdef double stretch = sqrt(1 + job.linear * job.linear)
    job.total = 0
    while first < job.n:
        size = min(<Py_ssize_t>PG_BLOCK, job.n - first)
        y, mu = job.y + first, job.mu + first
        if job.terms:
            cubic_arcs_from_zero(size, y, job.series, job.terms, arcs)
            cubic_arcs_from_zero(size, mu, job.series, job.terms, other)
            for i in range(size):
                arcs[i] -= other[i]
        elif job.quadratic:
            parabola_arcs(size, y, mu, job.linear, job.quadratic, arcs)
        else:
            for i in range(size):
                arcs[i] = stretch * (y[i] - mu[i])
        for i in range(size):
            arcs[i] *= arcs[i]
        job.total += pg_dot(size, arcs, job.weights + first) if job.weights else pg_sum(size, arcs)
        first += size


def squared_arcs(int level, const double[::1] y, const double[::1] mu, const double[::1] weights,
                 double linear, double quadratic, const double[::1] series):
    """Sum the weighted squared arcs from y to mu along ``linear mu + quadratic mu^2``.

    With ``series`` (highest power first) the curve is ``mu^3``. ``weights`` may be None.
    """
    cdef Job job
    job.n = y.shape[0]
    if mu.shape[0] != job.n or (weights is not None and weights.shape[0] != job.n):
        raise ValueError("y, mu and weights differ in length.")
    if job.n == 0:
        return 0.0
    job.y, job.mu, job.linear, job.quadratic = &y[0], &mu[0], linear, quadratic
    job.weights, job.series, job.terms = NULL, NULL, 0
    if weights is not None:
        job.weights = &weights[0]
    if series is not None:
        job.series, job.terms = &series[0], series.shape[0]
    with nogil:
        arc_rows_at(level, &job)
    return job.total
