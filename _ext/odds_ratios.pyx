"""Sums over the pairs of binary responses within clusters (Carey, Zeger & Diggle 1993).

Rows j < k of a cluster belong to the class ``left[j] + right[k]``, or with ``nested`` to the class
0 or 1 as that sum is zero or not. A class has one odds ratio, and a row of the design z. Without z,
each class has its own parameter. Pairs are taken in blocks, across clusters, so that they vectorise.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from cells cimport Cells, Margin, inverse_cells
from vector cimport PG_BLOCK

cdef extern from *:
    """
    #include "vector.h"
    PG_MULTIVERSION(odds_sweep)
    """
    void odds_sweep_at(int level, void* job) nogil

cdef enum:
    CORRELATIONS, SCORES, SANDWICH


cdef struct Job:
    int task
    bint nested
    Py_ssize_t first, last, q
    const int64_t* starts
    const int64_t* left
    const int64_t* right
    const double* psi
    const double* mu
    const double* y
    const double* z
    double* packed
    double* score
    double* information
    double* expected
    double* leans
    double* tables


cdef struct Block:
    Py_ssize_t size
    Py_ssize_t place[PG_BLOCK]  # In ``packed`` for the correlations, and otherwise the cluster.
    Py_ssize_t kind[PG_BLOCK]
    Py_ssize_t j[PG_BLOCK]
    Py_ssize_t k[PG_BLOCK]
    double psi[PG_BLOCK]
    double mu_j[PG_BLOCK]
    double mu_k[PG_BLOCK]
    double y_j[PG_BLOCK]
    double y_k[PG_BLOCK]
    double value[PG_BLOCK]
    double information[PG_BLOCK]
    double expected[PG_BLOCK]
    double lean_j[PG_BLOCK]
    double lean_k[PG_BLOCK]


cdef inline Margin margin(double p) noexcept nogil:
    cdef double over_both = 1.0 / (p * (1.0 - p))
    return Margin(p, 1.0 - p, (1.0 - p) * over_both, p * over_both)


cdef inline double correlation(double mu_j, double mu_k, double psi) noexcept nogil:
    cdef Margin a = margin(mu_j), b = margin(mu_k)
    cdef Cells c = inverse_cells(a, b, psi, 0.5 / psi)
    return (psi - 1.0) / (c.r10 * c.r01 * sqrt(a.p * a.q * b.p * b.q))


cdef inline Cells cells_of(const Block* b, Py_ssize_t i) noexcept nogil:
    return inverse_cells(margin(b.mu_j[i]), margin(b.mu_k[i]), b.psi[i], 0.5 / b.psi[i])


cdef inline double signed_cell(Cells c, double y_j, double y_k) noexcept nogil:
    """The reciprocal of the observed cell, negative if the responses differ."""
    return (y_j * (y_k * c.r11 - (1.0 - y_k) * c.r10)
            + (1.0 - y_j) * ((1.0 - y_k) * c.r00 - y_k * c.r01))


cdef inline void score_terms(Block* b) noexcept nogil:
    cdef Py_ssize_t i
    cdef Cells c
    cdef double spread, score, bend
    for i in range(b.size):
        c = cells_of(b, i)
        spread = 1.0 / (c.r11 + c.r10 + c.r01 + c.r00)  # The slope of p11 in the log odds ratio.
        score = spread * signed_cell(c, b.y_j[i], b.y_k[i])
        bend = (c.r11 * c.r11 + c.r00 * c.r00 - c.r10 * c.r10 - c.r01 * c.r01) * spread * spread
        b.value[i], b.information[i], b.expected[i] = score, score * (score - bend), spread


cdef inline void sandwich_terms(Block* b) noexcept nogil:
    """Average the regression of y_j on y_k and the reverse, as SAS does."""
    cdef Py_ssize_t i
    cdef Cells c
    cdef double spread, pull_j, pull_k, y_j, y_k, given_j, given_k, share_j, share_k
    for i in range(b.size):
        c, y_j, y_k = cells_of(b, i), b.y_j[i], b.y_k[i]
        spread = 1.0 / (c.r11 + c.r10 + c.r01 + c.r00)
        pull_j, pull_k = (c.r10 + c.r00) * spread, (c.r01 + c.r00) * spread
        given_k = 0.5 * spread * (y_k * c.r11 * c.r01 + (1.0 - y_k) * c.r10 * c.r00)
        given_j = 0.5 * spread * (y_j * c.r11 * c.r10 + (1.0 - y_j) * c.r01 * c.r00)
        # The probability that the other response is 1, given this one as observed.
        share_k = ((y_k * c.r01 + (1.0 - y_k) * c.r00)
                   / (y_k * (c.r11 + c.r01) + (1.0 - y_k) * (c.r10 + c.r00)))
        share_j = ((y_j * c.r10 + (1.0 - y_j) * c.r00)
                   / (y_j * (c.r11 + c.r10) + (1.0 - y_j) * (c.r01 + c.r00)))
        b.value[i] = spread * signed_cell(c, y_j, y_k)
        b.information[i] = spread * (given_j + given_k)
        b.lean_j[i] = given_k * (pull_j - 1.0 + y_k) + given_j * (pull_j - share_j)
        b.lean_k[i] = given_j * (pull_k - 1.0 + y_j) + given_k * (pull_k - share_k)


cdef inline void add_vector(const Job* job, Py_ssize_t kind, double value,
                            double* out) noexcept nogil:
    cdef Py_ssize_t a
    if job.z == NULL:
        out[kind] += value
        return
    for a in range(job.q):
        out[a] += value * job.z[kind * job.q + a]


cdef inline void add_square(const Job* job, Py_ssize_t kind, double value,
                            double* out) noexcept nogil:
    cdef Py_ssize_t a
    if job.z == NULL:
        out[kind] += value
        return
    for a in range(job.q):
        if job.z[kind * job.q + a] != 0.0:
            add_vector(job, kind, value * job.z[kind * job.q + a], out + a * job.q)


cdef inline void count_pair(const Job* job, Py_ssize_t kind, double* out) noexcept nogil:
    cdef Py_ssize_t a
    if job.z == NULL:
        out[kind] += 1.0
        return
    for a in range(job.q):
        out[a] += job.z[kind * job.q + a] != 0.0


cdef inline void run_block(const Job* job, Block* b) noexcept nogil:
    cdef Py_ssize_t i, kind, q = job.q, base = job.starts[job.first]
    if job.task == CORRELATIONS:
        for i in range(b.size):
            b.value[i] = correlation(b.mu_j[i], b.mu_k[i], b.psi[i])
        for i in range(b.size):
            job.packed[b.place[i]] = b.value[i]
    elif job.task == SCORES:
        score_terms(b)
        for i in range(b.size):
            add_vector(job, b.kind[i], b.value[i], job.score)
            add_square(job, b.kind[i], b.information[i], job.information)
            add_square(job, b.kind[i], b.expected[i], job.expected)
    else:
        sandwich_terms(b)
        for i in range(b.size):
            kind = b.kind[i]
            add_vector(job, kind, b.value[i], job.score + b.place[i] * q)
            add_square(job, kind, b.information[i], job.information)
            add_vector(job, kind, b.lean_j[i], job.leans + (b.j[i] - base) * q)
            add_vector(job, kind, b.lean_k[i], job.leans + (b.k[i] - base) * q)
            count_pair(job, kind, job.tables + q * <Py_ssize_t>(2.0 * b.y_j[i] + b.y_k[i]))
    b.size = 0


cdef void sweep "odds_sweep"(void* argument) noexcept nogil:
    cdef Job job = (<Job*>argument)[0]
    cdef Block b
    cdef Py_ssize_t cluster, j, k, kind, n = 0, place = 0
    for cluster in range(job.first, job.last):
        for k in range(job.starts[cluster], job.starts[cluster + 1]):
            for j in range(job.starts[cluster], k):
                kind = job.left[j] + job.right[k]
                if job.nested:
                    kind = kind != 0
                b.psi[n], b.mu_j[n], b.mu_k[n] = job.psi[kind], job.mu[j], job.mu[k]
                if job.task == CORRELATIONS:
                    b.place[n] = place
                    place += 1
                else:
                    b.place[n], b.kind[n], b.j[n], b.k[n] = cluster, kind, j, k
                    b.y_j[n], b.y_k[n] = job.y[j], job.y[k]
                n += 1
                if n == PG_BLOCK:
                    b.size, n = n, 0
                    run_block(&job, &b)
            if job.task == CORRELATIONS:
                job.packed[place] = 1.0
                place += 1
    b.size = n
    run_block(&job, &b)


def sweep_pairs(
    int level, const int64_t[::1] starts, const int64_t[::1] left, const int64_t[::1] right,
    bint nested, const double[:, ::1] z, const double[::1] psi, const double[::1] mu,
    Py_ssize_t first, Py_ssize_t last, double[::1] packed=None, const double[::1] y=None,
    double[:, ::1] score=None, double[:, ::1] information=None, double[:, ::1] expected=None,
    double[:, ::1] leans=None, double[:, ::1] tables=None,
):
    """Do one of three tasks for a chunk of clusters, by the outputs that are given.

    ``packed`` takes their correlation matrices, by lower rows. Or one row of ``score`` gains alpha's,
    with the observed ``information`` and the ``expected``: diagonals, if there is no z. Or each
    cluster gains its ``score``, with SAS's ``information``, each of the chunk's rows' ``leans`` on
    its mean, and in ``tables`` the counts of 00, 01, 10 and 11 among each parameter's pairs.
    """
    cdef Job job
    job.starts, job.left, job.right, job.nested = &starts[0], &left[0], &right[0], nested
    job.psi, job.mu, job.first, job.last, job.q, job.z = &psi[0], &mu[0], first, last, 0, NULL
    if z is not None:
        job.z = &z[0, 0]
    if packed is not None:
        job.task, job.packed = CORRELATIONS, &packed[0]
    else:
        job.y, job.q = &y[0], score.shape[1]
        job.score, job.information = &score[0, 0], &information[0, 0]
        if leans is None:
            job.task, job.expected = SCORES, &expected[0, 0]
        else:
            job.task, job.leans, job.tables = SANDWICH, &leans[0, 0], &tables[0, 0]
    with nogil:
        odds_sweep_at(level, &job)


def correlations(const double[::1] mu_j, const double[::1] mu_k, const double[::1] psi,
                 double[::1] out):
    """Write the correlation of each pair with those means and that odds ratio."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = correlation(mu_j[i], mu_k[i], psi[i])
