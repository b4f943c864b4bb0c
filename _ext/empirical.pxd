# Newton's method for the dual of an empirical likelihood; ``maximise_dual`` describes a Dual.

from vector cimport PG_BLOCK, pg_dot, pg_gram, pg_log, pg_predict, pg_sum
from libc.math cimport sqrt

cdef extern from * nogil:
    """
    #include "vector.h"

    /* The least of sign * a. Taken by lanes, it vectorises. */
    PG_INLINE double pg_least(ptrdiff_t n, const double *a, double sign) {
        double lanes[PG_LANES], least = INFINITY;
        ptrdiff_t i = 0;
        PG_EACH_LANE(l) lanes[l] = INFINITY;
        for (; i + PG_LANES <= n; i += PG_LANES)
            PG_EACH_LANE(l) lanes[l] = sign * a[i + l] < lanes[l] ? sign * a[i + l] : lanes[l];
        for (; i < n; i++) least = sign * a[i] < least ? sign * a[i] : least;
        for (int l = 0; l < PG_LANES; l++) least = lanes[l] < least ? lanes[l] : least;
        return least;
    }
    """
    double pg_least(Py_ssize_t n, const double* a, double sign)

cdef enum:
    DUAL_UNFINISHED, DUAL_CONVERGED, DUAL_UNBOUNDED, DUAL_ILL_CONDITIONED

cdef struct Dual:
    Py_ssize_t n
    Py_ssize_t d
    double* u
    double* tilt
    double* change
    double* gram
    double* step
    int steps
    int ending
    double maximum


cdef inline double newton_direction(Dual* job) noexcept nogil:
    """Solve U'U step = U'1. Return the squared Newton decrement, or -1 if U'U is near singular."""
    cdef Py_ssize_t n = job.n, d = job.d, start = 0, size, i, j
    cdef double* gram = job.gram
    cdef double* step = job.step
    cdef double pivot, decrement = 0.0
    for i in range(d * d):
        gram[i] = 0.0
    for j in range(d):
        step[j] = 0.0
    while start < n:
        size = min(<Py_ssize_t>PG_BLOCK, n - start)
        pg_gram(size, d, job.u + start, n, job.u + start, n, gram)
        for j in range(d):
            step[j] += pg_sum(size, job.u + j * n + start)
        start += size
    for i in range(d):
        for j in range(i):
            gram[i * d + j] -= pg_dot(j, gram + i * d, gram + j * d)
            gram[i * d + j] /= gram[j * d + j]
        pivot = gram[i * d + i] - pg_dot(i, gram + i * d, gram + i * d)
        if not pivot > 1e-7 * gram[i * d + i]:
            return -1.0
        gram[i * d + i] = sqrt(pivot)
        step[i] = (step[i] - pg_dot(i, gram + i * d, step)) / gram[i * d + i]
        decrement += step[i] * step[i]
    for i in range(d - 1, -1, -1):
        step[i] /= gram[i * d + i]
        for j in range(i):
            step[j] -= gram[i * d + j] * step[i]
    return decrement


cdef inline double gain(Py_ssize_t n, const double* change, double length) noexcept nogil:
    cdef double logs[PG_BLOCK]
    cdef double total = 0.0
    cdef Py_ssize_t start = 0, size, i
    while start < n:
        size = min(<Py_ssize_t>PG_BLOCK, n - start)
        for i in range(size):
            logs[i] = pg_log(1.0 + length * change[start + i])
        total += pg_sum(size, logs)
        start += size
    return total


cdef inline void climb(Dual* job) noexcept nogil:
    cdef Py_ssize_t n = job.n, d = job.d, i, j
    cdef double* u = job.u
    cdef double* tilt = job.tilt
    cdef double* change = job.change
    cdef double decrement, lowest, length
    for _ in range(job.steps):
        decrement = newton_direction(job)
        if decrement < 0:
            job.ending = DUAL_ILL_CONDITIONED
            return
        pg_predict(n, d, u, n, job.step, NULL, change)
        lowest = min(0.0, pg_least(n, change, 1.0))
        # The objective is self-concordant: a decrement under 1 proves that it has a maximum, and
        # under 1/4 the full step is safe (Nesterov 2004, section 4.1).
        if decrement > 0.5 and lowest == 0.0:
            job.ending = DUAL_UNBOUNDED
            return
        length = 1.0 if lowest > -0.9 else -0.9 / lowest
        if decrement > 0.0625:
            while gain(n, change, length) < 0.1 * length * decrement:
                length *= 0.5
        for i in range(n):
            tilt[i] *= 1.0 + length * change[i]
            change[i] = 1.0 / (1.0 + length * change[i])
        for j in range(d):
            for i in range(n):
                u[j * n + i] *= change[i]
        if decrement < 1e-12:
            for i in range(n):
                change[i] = pg_log(tilt[i])
            job.ending, job.maximum = DUAL_CONVERGED, pg_sum(n, change)
            return
        # Either a plane through zero has every point on one side, or zero is on the hull's
        # surface to within rounding.
        if decrement > 0.5 and (pg_least(n, tilt, 1.0) >= 1.0 or pg_least(n, tilt, -1.0) < -1e13):
            job.ending = DUAL_UNBOUNDED
            return
