"""The loops behind the selection criteria: moments by visit, and the empirical likelihood."""

from libc.math cimport sqrt
from vector cimport PG_BLOCK, pg_dot, pg_gram, pg_log, pg_predict, pg_sum

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(newton_steps)
    """
    void newton_steps_at(int level, void* job)

cpdef enum Ending:
    UNFINISHED
    CONVERGED
    UNBOUNDED
    ILL_CONDITIONED

cdef struct Dual:
    Py_ssize_t n
    Py_ssize_t d
    double* u
    double* tilt
    double* change
    double* gram
    double* step
    int steps
    Ending ending


def add_visit_moments(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] positions,
                      const double[::1] residuals, const double[::1] sd, Py_ssize_t first,
                      Py_ssize_t last, double[:, :, ::1] sums):
    """Add clusters first..last to the lower triangles of sum S S', sum sd sd' and the counts."""
    cdef Py_ssize_t k, i, j, a, b
    with nogil:
        for k in range(first, last):
            for i in range(starts[k], starts[k + 1]):
                a = positions[i]
                for j in range(starts[k], i + 1):
                    b = positions[j]
                    sums[0, a, b] += residuals[i] * residuals[j]
                    sums[1, a, b] += sd[i] * sd[j]
                    sums[2, a, b] += 1.0


def add_lag_products(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] positions,
                     const double[::1] pearson, const double[::1] expected, Py_ssize_t first,
                     Py_ssize_t last, double[:, ::1] rows):
    """Add each pair's e_s e_t - expected[l - 1] to rows[l - 1, cluster], where l is its lag."""
    cdef Py_ssize_t k, i, j, lag
    with nogil:
        for k in range(first, last):
            for i in range(starts[k] + 1, starts[k + 1]):
                for j in range(starts[k], i):
                    lag = positions[i] - positions[j] - 1
                    rows[lag, k] += pearson[i] * pearson[j] - expected[lag]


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


cdef void newton_steps "newton_steps"(void* data) noexcept nogil:
    cdef Dual* job = <Dual*>data
    cdef Py_ssize_t n = job.n, d = job.d, i, j
    cdef double* u = job.u
    cdef double* tilt = job.tilt
    cdef double* change = job.change
    cdef double decrement, lowest, highest, length
    for _ in range(job.steps):
        decrement = newton_direction(job)
        if decrement < 0:
            job.ending = ILL_CONDITIONED
            return
        pg_predict(n, d, u, n, job.step, NULL, change)
        lowest = 0.0
        for i in range(n):
            lowest = min(lowest, change[i])
        # The objective is self-concordant: a decrement under 1 proves that it has a maximum, and
        # under 1/4 the full step is safe (Nesterov 2004, section 4.1).
        if decrement > 0.5 and lowest == 0.0:
            job.ending = UNBOUNDED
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
            job.ending = CONVERGED
            return
        lowest, highest = tilt[0], tilt[0]
        for i in range(n):
            lowest, highest = min(lowest, tilt[i]), max(highest, tilt[i])
        # Either a plane through zero has every point on one side, or zero is on the hull's
        # surface to within rounding.
        if decrement > 0.5 and (lowest >= 1.0 or highest > 1e13):
            job.ending = UNBOUNDED
            return


def maximise_dual(int level, double[:, ::1] u, double[::1] tilt, double[::1] work, int steps):
    """Take Newton steps on sum log(1 + lambda'z_i), in place, and say how they ended.

    ``tilt`` holds 1 + lambda'z_i, and column i of ``u`` holds z_i / tilt_i, in any basis.
    ``work`` needs n + d (d + 1) entries.
    """
    cdef Dual job
    job.d, job.n, job.u, job.tilt = u.shape[0], u.shape[1], &u[0, 0], &tilt[0]
    job.change, job.step, job.gram = &work[0], &work[job.n], &work[job.n + job.d]
    job.steps, job.ending = steps, UNFINISHED
    with nogil:
        newton_steps_at(level, &job)
    return <int>job.ending
