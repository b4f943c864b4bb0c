"""What this processor offers, and the shared building blocks run at a chosen level."""

from family cimport (
    pg_count_invalid, pg_family, pg_mean, pg_unit_deviance, pg_variance, unpack_family,
)
from vector cimport pg_best_level, pg_exp, pg_log

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(exp_log_rows)
    PG_MULTIVERSION(family_rows)
    """
    void exp_log_rows_at(int level, void* job)
    void family_rows_at(int level, void* job)

cdef struct Job:
    pg_family family
    Py_ssize_t n
    const double* x
    const double* y
    double* out
    long long invalid


cdef void exp_log_rows "exp_log_rows"(void* data) noexcept nogil:
    # Locals, because a store through a pointer might otherwise change the job's fields.
    cdef Job* job = <Job*>data
    cdef Py_ssize_t i, n = job.n
    cdef const double* x = job.x
    cdef double* out = job.out
    for i in range(n):
        out[i] = pg_exp(x[i])
    for i in range(n):
        out[n + i] = pg_log(x[i])


cdef void family_rows "family_rows"(void* data) noexcept nogil:
    cdef Job* job = <Job*>data
    cdef Py_ssize_t n = job.n
    cdef double* mu = job.out
    pg_mean(&job.family, n, job.x, mu, mu + n)
    pg_variance(&job.family, n, mu, mu + 2 * n)
    pg_unit_deviance(&job.family, n, job.y, mu, mu + 3 * n)
    job.invalid = pg_count_invalid(&job.family, n, job.x, mu)


def best_level():
    """Return the highest vector level that this processor and this build support."""
    return pg_best_level()


def exp_and_log(int level, const double[::1] x, double[:, ::1] out):
    """Write exp(x) and log(x) to the two rows of ``out``."""
    cdef Job job
    job.n, job.x, job.out = x.shape[0], &x[0], &out[0, 0]
    with nogil:
        exp_log_rows_at(level, &job)


def evaluate_family(int level, tuple kernel, const double[::1] eta, const double[::1] y,
                    double[:, ::1] out):
    """Write mu, dmu/deta, variance and unit deviance to ``out``; count the invalid rows."""
    cdef Job job
    job.family = unpack_family(kernel)
    job.n, job.x, job.y, job.out = eta.shape[0], &eta[0], &y[0], &out[0, 0]
    with nogil:
        family_rows_at(level, &job)
    return job.invalid
