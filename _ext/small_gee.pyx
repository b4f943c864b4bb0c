"""The whole iteration of a small GEE, where Python's calls would cost more than the sums.

It follows marginal/solver.py and marginal/moments.py step for step, while nothing goes wrong. At
anything else it gives up, and the loop in Python starts from the beginning.
"""

from cpython.buffer cimport PyBUF_WRITABLE
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from buffers cimport entries_of
from family cimport pg_count_invalid, pg_family, pg_mean, pg_standardise, unpack_family
from residual_sums cimport Decay, Neighbours, Squares, decay_of, neighbours_of, squares_of
from small_systems cimport solve_small
from vector cimport PG_BLOCK, pg_gram, pg_predict
from whitening cimport (
    KIND_AUTOREGRESSIVE, KIND_EXCHANGEABLE, KIND_INDEPENDENT, PG_LANES, Working, apply_bands,
    column_stride, keep_scalar, lay_out, own_share, sum_clusters,
)

import numpy as np

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(evaluate_rows)
    PG_MULTIVERSION(sum_equations)
    """
    void evaluate_rows_at(int level, void* job)
    void sum_equations_at(int level, void* job)

cdef enum:
    LONGEST_RUN = 200  # Iterations; Ctrl-C is not seen meanwhile.
    SPARE = 3  # The columns that sum_clusters may read past the last.

cdef object empty = np.empty, zeros = np.zeros

cdef struct Limits:
    double inflation, singular, negligible, rounding

cdef struct Job:
    int level, kind
    pg_family family
    Working working
    Limits limits
    Squares squares
    bint is_geepack, scale_is_fixed, converged
    Py_ssize_t n, p, count, largest, pairs, iterations, invalid
    double tol, scale
    const double* x
    const double* y
    const double* offset
    const double* weights
    double* beta
    double* mu
    double* slope
    double* pearson
    double* whitened
    double* bands
    double* column
    double* gram
    double* root
    double* step


cdef void evaluate_rows "evaluate_rows"(void* data) noexcept nogil:
    cdef Job* job = <Job*>data
    cdef double eta[PG_BLOCK]
    cdef Py_ssize_t n, row = 0
    cdef const double* y
    cdef double* mu
    cdef double* slope
    cdef double* pearson
    while row < job.n:
        n = min(<Py_ssize_t>PG_BLOCK, job.n - row)
        y, mu, slope, pearson = job.y + row, job.mu + row, job.slope + row, job.pearson + row
        pg_predict(n, job.p, job.x + row, job.n, job.beta,
                   job.offset + row if job.offset else NULL, eta)
        pg_mean(&job.family, n, eta, mu, slope)
        job.invalid += pg_count_invalid(&job.family, n, eta, mu)
        pg_standardise(&job.family, n, y, job.weights + row if job.weights else NULL, mu, eta,
                       slope, pearson)
        row += n


cdef void sum_equations "sum_equations"(void* data) noexcept nogil:
    """Whiten [D, e] as one block, and take its Gram matrix."""
    cdef Job* job = <Job*>data
    cdef Py_ssize_t j, t, n = job.n, p = job.p, ld = job.working.ld
    cdef Py_ssize_t count = lay_out(&job.working, 0, job.count, job.bands)
    cdef bint banded = job.working.kind == KIND_AUTOREGRESSIVE
    cdef double own = own_share(&job.working)
    cdef const double* slope = job.slope
    cdef const double* x
    cdef double* column
    for j in range(p + 1):
        column = job.column if banded else job.whitened + j * ld
        if j < p:
            x = job.x + j * n
            for t in range(n):
                column[t] = x[t] * slope[t] * own
        else:
            x = job.pearson
            for t in range(n):
                column[t] = x[t] * own
        if banded:
            apply_bands(n, count, job.bands, ld, column, job.whitened + j * ld)
    if job.working.kind == KIND_EXCHANGEABLE:
        sum_clusters(job.working.starts, job.count, job.whitened, p + 1, ld, job.bands, NULL)
    memset(job.gram, 0, (p + 1) * (p + 1) * sizeof(double))
    pg_gram(n, p + 1, job.whitened, ld, job.whitened, ld, job.gram)


cdef inline double estimated_scale(const Job* job) noexcept nogil:
    return job.squares.total / (job.n if job.is_geepack else job.n - job.p)


cdef bint evaluate(Job* job) noexcept nogil:
    evaluate_rows_at(job.level, job)
    job.squares = squares_of(job.pearson, job.working.starts, job.count)
    if not job.scale_is_fixed:
        job.scale = estimated_scale(job)
    return job.invalid == 0


cdef bint find_step(Job* job) noexcept nogil:
    cdef double fall
    sum_equations_at(job.level, job)
    return solve_small(job.p, job.gram, job.root, job.step, &fall) < job.limits.inflation


cdef bint adopt(Job* job, double alpha) noexcept nogil:
    """Make this the working correlation; tell whether it is positive definite."""
    job.working.kind, job.working.alpha = job.kind, alpha
    if job.kind == KIND_EXCHANGEABLE:
        return (1 - alpha > job.limits.singular
                and 1 + (job.largest - 1) * alpha > job.limits.singular)
    return 1 - fabs(alpha) > job.limits.singular


cdef bint update_correlation(Job* job) noexcept nogil:
    cdef Neighbours near
    cdef Decay decay
    cdef double alpha = job.working.alpha
    if job.kind == KIND_INDEPENDENT:
        return True
    if not 0 < job.squares.total < INFINITY:
        return False
    if job.kind == KIND_EXCHANGEABLE and job.is_geepack:
        alpha = job.squares.pairs / (job.scale * job.pairs)
    elif job.kind == KIND_EXCHANGEABLE:
        if job.pairs <= job.p:
            return False
        alpha = job.squares.pairs / (estimated_scale(job) * (job.pairs - job.p))
    elif job.is_geepack:
        decay = decay_of(job.pearson, job.working.starts, job.count, job.largest, alpha,
                         <int64_t*>job.column)
        alpha += (decay.products / job.scale - decay.fitted) / decay.curvature
    else:
        near = neighbours_of(job.pearson, job.working.starts, job.count, job.working.gaps)
        alpha = near.cluster_means / (near.clusters * (job.squares.cluster_means / job.count))
    return adopt(job, alpha)


cdef bint settled_as_gee(const Job* job) noexcept nogil:
    cdef Py_ssize_t j
    cdef double size, change, error
    cdef double scale = min(estimated_scale(job), job.gram[job.p * (job.p + 2)] / job.n)
    for j in range(job.p):
        size, change = fabs(job.beta[j]), fabs(job.step[j])
        error = job.root[j * (job.p + 1)] * sqrt(scale)
        if not (change <= job.tol * size or size + change <= job.limits.negligible * error):
            return False
    return True


cdef inline bint has_moved(const Job* job, double change, double value) noexcept nogil:
    return fabs(change) > max(job.tol, job.limits.rounding * fabs(value))


cdef bint settled_as_geepack(const Job* job, double scale, double alpha) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(job.p):
        if has_moved(job, job.step[j], job.beta[j]):
            return False
    return not (has_moved(job, job.scale - scale, job.scale)
                or has_moved(job, job.working.alpha - alpha, job.working.alpha))


cdef bint alternate(Job* job, Py_ssize_t maxiter) noexcept nogil:
    cdef Py_ssize_t j
    cdef double scale, alpha
    while job.iterations < maxiter and not job.converged:
        job.iterations += 1
        scale, alpha = job.scale, job.working.alpha
        if job.iterations > LONGEST_RUN:
            return False
        if not ((job.is_geepack or update_correlation(job)) and find_step(job)):
            return False
        for j in range(job.p):
            job.beta[j] += job.step[j]
        if not (evaluate(job) and (not job.is_geepack or update_correlation(job))):
            return False
        if job.is_geepack:
            job.converged = settled_as_geepack(job, scale, alpha)
        else:
            job.converged = settled_as_gee(job)
    return find_step(job)


cdef void sum_scores(const Job* job, double* scores, double* meat) noexcept nogil:
    """Write each cluster's score, and the cross products of the scores times the root."""
    cdef Py_ssize_t i, j, k, t, p = job.p, count = job.count, ld = job.working.ld
    cdef const int64_t* starts = job.working.starts
    cdef const double* residuals = job.whitened + p * ld
    cdef const double* column
    cdef double total
    for j in range(p):
        column = job.whitened + j * ld
        for k in range(count):
            total = 0.0
            for t in range(starts[k], starts[k + 1]):
                total += column[t] * residuals[t]
                keep_scalar()
            scores[j * count + k] = total
    for j in range(p):
        pg_predict(count, j + 1, scores, count, job.root + j * p, NULL, job.whitened + j * ld)
    pg_gram(count, p, job.whitened, ld, job.whitened, ld, meat)
    for j in range(p):
        for i in range(j):
            meat[i * p + j] = meat[j * p + i]


cdef inline double* data_of(array, Py_ssize_t count) except NULL:
    return <double*>entries_of(array, count, PyBUF_WRITABLE)


def iterate(int level, tuple kernel, tuple limits, x, y, offset, weights, starts, gaps,
            Py_ssize_t largest, Py_ssize_t pairs, int kind, bint is_geepack, double tol,
            Py_ssize_t maxiter, bint scale_fix, scale_value, alpha_start, beta):
    """Iterate ``beta`` in place. Return None on giving up, and else where the iteration stopped.

    That is the scale, alpha, the iterations, whether they converged, the three rows of
    ``gee.evaluate``, the root, the next step, the Gram matrix, the rotated meat and the scores.
    geepack's estimators are here only without weights, and its AR(1) only without gaps.
    """
    cdef Job job
    cdef Py_ssize_t n = len(x), p = len(beta), count = len(starts) - 1
    cdef Py_ssize_t ld = column_stride(n)
    cdef bint finished
    memset(&job, 0, sizeof(job))
    job.level, job.family, job.kind, job.is_geepack = level, unpack_family(kernel), kind, is_geepack
    job.limits.inflation, job.limits.singular, job.limits.negligible, job.limits.rounding = limits
    job.n, job.p, job.count, job.largest, job.pairs, job.tol = n, p, count, largest, pairs, tol
    job.x, job.y = <double*>entries_of(x, n * p), <double*>entries_of(y, n)
    job.offset, job.weights = <double*>entries_of(offset, n), <double*>entries_of(weights, n)
    job.working.starts = <int64_t*>entries_of(starts, count + 1)
    job.working.gaps, job.working.ld = <double*>entries_of(gaps, n), ld
    if alpha_start is not None and not adopt(&job, alpha_start):
        return None
    if scale_fix and scale_value is not None:
        job.scale, job.scale_is_fixed = scale_value, True

    evaluated, step, gram = empty((3, n)), empty(p), empty((p + 1, p + 1))
    root, meat, scores = zeros((p, p)), zeros((p, p)), empty((p, count))
    cdef double* middle = data_of(meat, p * p)
    cdef double* by_cluster = data_of(scores, p * count)
    job.beta, job.step, job.root = data_of(beta, p), data_of(step, p), data_of(root, p * p)
    job.gram, job.mu = data_of(gram, (p + 1) * (p + 1)), data_of(evaluated, 3 * n)
    job.slope, job.pearson = job.mu + n, job.mu + 2 * n

    cdef double* memory = <double*>malloc(((p + 4 + SPARE) * ld + 2 * PG_LANES) * sizeof(double))
    if memory == NULL:
        raise MemoryError
    with nogil:
        job.column = memory + PG_LANES + (-(<size_t>memory // sizeof(double)) % PG_LANES)
        job.bands, job.whitened = job.column + ld, job.column + 3 * ld
        (job.column - 1)[0] = 0.0  # As apply_bands asks.
        if kind == KIND_EXCHANGEABLE:
            memset(job.whitened + (p + 1) * ld, 0, (SPARE - p % 4) * ld * sizeof(double))
        finished = evaluate(&job)
        job.scale_is_fixed = scale_fix
        finished = finished and alternate(&job, maxiter)
        if finished:
            sum_scores(&job, by_cluster, middle)
        free(memory)
    if not finished:
        return None
    return (job.scale, job.working.alpha, job.iterations, job.converged, evaluated, root.T, step,
            gram, meat, scores.T)
