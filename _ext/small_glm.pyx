"""The whole iteration of a small GLM, where Python's calls would cost more than the sums.

It follows regression/scoring.py step for step. Where a step must be halved, or the columns are
nearly collinear, it gives up, and the loop in Python starts from the beginning.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from family cimport address, pg_count_invalid, pg_family, pg_mean, pg_weigh, unpack_family
from small_systems cimport solve_small
from vector cimport PG_BLOCK, pg_gram, pg_predict

import numpy as np

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(sweep_rows)
    """
    void sweep_rows_at(int level, void* job)

cdef enum:
    LONGEST_RUN = 200  # Iterations; Ctrl-C is not seen meanwhile.
    STRIDE = 264  # A block and one cache line: columns then fall in different cache sets.

cdef object empty = np.empty, zeros = np.zeros

cdef struct Job:
    pg_family family
    Py_ssize_t n, p, iterations
    int64_t invalid, moving
    bint has_beta, converged
    double still, deviance, least, fall
    const double* x
    const double* y
    const double* prior
    const double* offset
    double* beta
    double* step
    double* eta
    double* mu
    double* root_weights
    double* used_weights
    double* inverse
    double* block
    double* gram


cdef void sweep_rows "sweep_rows"(void* data) noexcept nogil:
    """Set the means, the weights and the deviance, and sum the next least-squares problem."""
    cdef Job* job = <Job*>data
    cdef double slope[PG_BLOCK]
    cdef double work[PG_BLOCK]
    cdef Py_ssize_t i, j, m, p = job.p, at = 0
    cdef int64_t moving = 0
    cdef double still = job.still
    cdef double* residual = job.block + p * STRIDE
    cdef const double* y
    cdef const double* prior
    cdef const double* offset
    cdef const double* column
    cdef double* eta
    cdef double* mu
    cdef double* root
    job.deviance = 0.0
    memset(job.gram, 0, (p + 1) * (p + 1) * sizeof(double))
    while at < job.n:
        m = min(<Py_ssize_t>PG_BLOCK, job.n - at)
        y, eta, mu, root = job.y + at, job.eta + at, job.mu + at, job.root_weights + at
        prior = job.prior + at if job.prior else NULL
        offset = job.offset + at if job.offset else NULL
        if job.has_beta:
            pg_predict(m, p, job.x + at, job.n, job.beta, offset, work)
            for i in range(m):
                moving += fabs(work[i] - eta[i]) > still
            memcpy(eta, work, m * sizeof(double))
        pg_mean(&job.family, m, eta, mu, slope)
        job.invalid += pg_count_invalid(&job.family, m, eta, mu)
        job.deviance += pg_weigh(&job.family, m, y, prior, mu, slope, work, root, residual)
        if not job.has_beta:  # No coefficients explain any of eta yet.
            for i in range(m):
                residual[i] += root[i] * (eta[i] - offset[i] if offset else eta[i])
        for j in range(p):
            column = job.x + j * job.n + at
            for i in range(m):
                job.block[j * STRIDE + i] = column[i] * root[i]
        pg_gram(m, p + 1, job.block, STRIDE, job.block, STRIDE, job.gram)
        at += m
    job.moving = moving


cdef bint evaluate(int level, Job* job) noexcept nogil:
    sweep_rows_at(level, job)
    if job.has_beta:
        job.least = min(job.least, job.deviance)
    return job.invalid == 0 and fabs(job.deviance) < INFINITY


cdef bint score(int level, Job* job, double epsilon, Py_ssize_t maxit,
                double most_inflation) noexcept nogil:
    cdef Py_ssize_t j
    cdef double before, inflation
    if not evaluate(level, job):
        return False
    while job.iterations < maxit and not job.converged:
        job.iterations += 1
        inflation = solve_small(job.p, job.gram, job.inverse, job.step, &job.fall)
        if job.iterations > LONGEST_RUN or not (inflation <= most_inflation and job.fall < INFINITY):
            return False
        memcpy(job.used_weights, job.root_weights, job.n * sizeof(double))
        for j in range(job.p):
            before = job.beta[j]
            job.beta[j] += job.step[j]
            job.step[j] = job.beta[j] - before
        job.has_beta, before = True, job.deviance
        if not evaluate(level, job):
            return False
        job.converged = fabs(job.deviance - before) / (fabs(job.deviance) + 0.1) < epsilon
    return True


def iterate(int level, tuple kernel, const double[::1, :] x, const double[::1] y,
            const double[::1] prior, const double[::1] offset, const double[::1] start,
            const double[::1] eta_start, double epsilon, Py_ssize_t maxit, double still,
            double most_inflation):
    """Score from ``start``, or from ``eta_start`` if that is None. Return None on giving up.

    Else return beta, the inverse factor, eta, mu, the last step's root weights, the deviance, the
    iterations, whether they converged, the last change, how many rows it moved by more than
    ``still``, the least deviance met, and the fall that the last step promised.
    """
    cdef Job job
    cdef Py_ssize_t n = x.shape[0], p = x.shape[1]
    cdef bint finished
    if (y.shape[0] != n or eta_start.shape[0] != n or (start is not None and start.shape[0] != p)
            or (prior is not None and prior.shape[0] != n)
            or (offset is not None and offset.shape[0] != n)):
        return None
    coefficients, rows, inverse = zeros((2, p)), empty((3, n)), zeros((p, p))
    cdef double[:, ::1] by_column = coefficients, by_row = rows, factor = inverse
    memset(&job, 0, sizeof(job))
    job.family, job.n, job.p, job.still, job.least = unpack_family(kernel), n, p, still, INFINITY
    job.x, job.y, job.prior, job.offset = &x[0, 0], &y[0], address(prior), address(offset)
    job.beta, job.step, job.inverse = &by_column[0, 0], &by_column[1, 0], &factor[0, 0]
    job.eta, job.mu, job.used_weights = &by_row[0, 0], &by_row[1, 0], &by_row[2, 0]
    memcpy(job.eta, &eta_start[0], n * sizeof(double))
    if start is not None:
        job.has_beta = True
        memcpy(job.beta, &start[0], p * sizeof(double))
    job.block = <double*>malloc(((p + 1) * (STRIDE + p + 1) + n) * sizeof(double))
    if job.block == NULL:
        raise MemoryError
    with nogil:
        job.gram = job.block + (p + 1) * STRIDE
        job.root_weights = job.gram + (p + 1) * (p + 1)
        finished = score(level, &job, epsilon, maxit, most_inflation)
        free(job.block)
    if not finished:
        return None
    return (coefficients[0], inverse.T, rows[0], rows[1], rows[2], job.deviance, job.iterations,
            job.converged, coefficients[1], job.moving, job.least, job.fall)
