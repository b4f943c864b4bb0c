# From the linear predictors of a block of rows to the probabilities of their categories.

from libc.math cimport fabs

from vector cimport PG_BLOCK, pg_exp

cdef enum:
    LINK_CUMULATIVE, LINK_ADJACENT, LINK_BASELINE

cdef struct Curves:
    int kind
    Py_ssize_t levels, n_rows
    const double* eta
    double* prob
    double* density
    double smallest


cdef inline void cut(Curves* job, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """With F as a step less a signed tail, its differences keep their digits near 1 too."""
    cdef double step[PG_BLOCK]
    cdef double tail[PG_BLOCK]
    cdef const double* eta
    cdef double* prob
    cdef double* density
    cdef double odds, share, own_step, own_tail
    cdef Py_ssize_t n = job.n_rows, i, j
    for i in range(count):
        step[i] = tail[i] = 0.0
    for j in range(job.levels - 1):
        eta, prob = job.eta + j * n + first, job.prob + j * n + first
        if job.density != NULL:
            density = job.density + j * n + first
            for i in range(count):
                odds = pg_exp(-fabs(eta[i]))
                share = 1.0 / (1.0 + odds)
                prob[i], density[i] = odds * share, odds * share * share
        for i in range(count):
            own_step = 0.0 if eta[i] < 0 else 1.0
            own_tail = (2 * own_step - 1) * prob[i]
            prob[i] = (own_step - step[i]) + (tail[i] - own_tail)
            step[i], tail[i] = own_step, own_tail
    prob = job.prob + (job.levels - 1) * n + first
    for i in range(count):
        prob[i] = (1.0 - step[i]) + tail[i]


cdef inline void share_out(Curves* job, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """Turn logits into those against the last category, and those into probabilities."""
    cdef double most[PG_BLOCK]
    cdef double total[PG_BLOCK]
    cdef Py_ssize_t n = job.n_rows, i, j
    cdef const double* eta
    cdef double* prob = job.prob + (job.levels - 1) * n + first
    for i in range(count):
        prob[i] = most[i] = total[i] = 0.0
    for j in range(job.levels - 2, -1, -1):
        eta, prob = job.eta + j * n + first, job.prob + j * n + first
        for i in range(count):
            prob[i] = eta[i] + prob[i + n] if job.kind == LINK_ADJACENT else eta[i]
            most[i] = prob[i] if prob[i] > most[i] else most[i]
    for j in range(job.levels):
        prob = job.prob + j * n + first
        for i in range(count):
            prob[i] = pg_exp(prob[i] - most[i])
            total[i] += prob[i]
    for j in range(job.levels):
        prob = job.prob + j * n + first
        for i in range(count):
            prob[i] /= total[i]
