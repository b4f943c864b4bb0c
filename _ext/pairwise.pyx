"""Sums over pairs of binary responses at neighbouring sites (Panizza 2019, chapter 2).

A group is the people who share a site and a probability; groups are sorted by site. Each site
lists its neighbours in rising order, itself included. A pair is thus met from both its ends, and a
chunk of sites writes to nothing but its own groups and its own list.
"""

from libc.stdint cimport int32_t, int64_t

from cells cimport Cells, Margin, inverse_cells
from vector cimport PG_BLOCK, pg_dots, pg_log, pg_sum

cdef extern from *:
    """
    #include "vector.h"
    #if defined(__GNUC__) && !defined(__clang__)
    /* GCC 12 warns of loops past the end of a Block's arrays, on paths that cannot be taken. */
    #pragma GCC diagnostic ignored "-Waggressive-loop-optimizations"
    #endif
    PG_MULTIVERSION(pairwise_sweep)
    """
    void pairwise_sweep_at(int level, void* job) nogil

BLOCK = PG_BLOCK

cdef enum:
    LANES = 8


cdef struct Job:
    Py_ssize_t first_site, last_site, n_columns, n_slopes
    const int64_t* group_starts
    const int64_t* pair_starts
    const int32_t* neighbours
    const double* odds_ratio
    const double* prob
    const double* complement
    const double* cases
    const double* trials
    const double* columns
    const double* slopes
    double* gathered
    double* products
    double* linear
    double* prob_score
    double* pair_score
    double* pair_information
    double p00_offset, loglik
    bint covariance_only, with_loglik


# A run of one site's partners, and their 2 x 2 tables with one of its groups.
cdef struct Block:
    Py_ssize_t size
    Py_ssize_t padded  # Filled with empty groups to whole vectors: most runs are short.
    Py_ssize_t group[PG_BLOCK]
    Py_ssize_t pair[PG_BLOCK]
    double psi[PG_BLOCK]
    double half_over_psi[PG_BLOCK]
    double prob[PG_BLOCK]
    double complement[PG_BLOCK]
    double over_prob[PG_BLOCK]
    double over_complement[PG_BLOCK]
    double people[PG_BLOCK]
    double cases[PG_BLOCK]
    double controls[PG_BLOCK]
    # Nobody pairs with themselves: a case meets one case fewer in its own group.
    double other_cases[PG_BLOCK]
    double other_controls[PG_BLOCK]
    # Reciprocals of the four cell probabilities.
    double r11[PG_BLOCK]
    double r10[PG_BLOCK]
    double r01[PG_BLOCK]
    double r00[PG_BLOCK]
    double spread[PG_BLOCK]
    double pull[PG_BLOCK]
    double score[PG_BLOCK]
    double information[PG_BLOCK]
    double own[PG_BLOCK]
    double cross[PG_BLOCK]
    double lean[PG_BLOCK]
    double term[PG_BLOCK]


cdef inline void gather(const Job* job, Block* b) noexcept nogil:
    cdef Py_ssize_t j, c, h
    cdef double* slopes = job.gathered + job.n_columns * PG_BLOCK
    for j in range(b.size):
        h = b.group[j]
        b.psi[j] = job.odds_ratio[b.pair[j]]
        b.prob[j] = job.prob[h]
        b.complement[j] = job.complement[h]
        b.people[j] = job.trials[h]
        b.cases[j] = job.cases[h]
        for c in range(job.n_columns):
            job.gathered[c * PG_BLOCK + j] = job.columns[h * job.n_columns + c]
        for c in range(job.n_slopes):
            slopes[c * PG_BLOCK + j] = job.slopes[b.pair[j] * job.n_slopes + c]
    b.padded = (b.size + LANES - 1) // LANES * LANES
    for j in range(b.size, b.padded):
        b.psi[j], b.prob[j], b.complement[j], b.people[j], b.cases[j] = 1.0, 0.5, 0.5, 0.0, 0.0
        for c in range(job.n_columns + job.n_slopes):
            job.gathered[c * PG_BLOCK + j] = 0.0
    for j in range(b.padded):
        b.half_over_psi[j] = 0.5 / b.psi[j]
        b.over_prob[j] = 1.0 / b.prob[j]
        b.over_complement[j] = 1.0 / b.complement[j]
        b.controls[j] = b.people[j] - b.cases[j]
        b.other_cases[j] = b.cases[j]
        b.other_controls[j] = b.controls[j]
        b.score[j] = 0.0
        b.information[j] = 0.0


cdef inline void invert_cells(Block* b, double p, double q) noexcept nogil:
    cdef Py_ssize_t j
    cdef Margin own = Margin(p, q, 1.0 / p, 1.0 / q)
    cdef Cells cells
    for j in range(b.padded):
        cells = inverse_cells(
            own, Margin(b.prob[j], b.complement[j], b.over_prob[j], b.over_complement[j]),
            b.psi[j], b.half_over_psi[j])
        b.r11[j], b.r10[j], b.r01[j], b.r00[j] = cells.r11, cells.r10, cells.r01, cells.r00


cdef inline void add_covariances(Job* job, Block* b, Py_ssize_t g) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(b.padded):
        b.cross[j] = b.people[j] * (b.psi[j] - 1.0) / (b.r10[j] * b.r01[j])
    pg_dots(b.padded, b.cross, job.gathered, PG_BLOCK, job.n_columns,
            job.products + g * job.n_columns)


cdef inline void add_scores(Job* job, Block* b, Py_ssize_t g) noexcept nogil:
    cdef Py_ssize_t j, c, p = job.n_columns
    cdef double cases = job.cases[g], trials = job.trials[g], controls = trials - cases
    cdef double offset = job.p00_offset, spread, pull, from10, from00, total
    for j in range(b.padded):
        # The derivatives of p11: `spread` in the log odds ratio, `pull` in this group's probability.
        spread = 1.0 / (b.r11[j] + b.r10[j] + b.r01[j] + b.r00[j])
        pull = (b.r10[j] + b.r00[j]) * spread
        b.lean[j] = b.people[j] * pull
        b.own[j] = b.lean[j] * (b.r11[j] + b.r01[j])
        b.cross[j] = b.people[j] * (b.r11[j] * b.r00[j] - b.r10[j] * b.r01[j]) * spread
        b.information[j] += trials * b.people[j] * spread
        b.spread[j], b.pull[j] = spread, pull
    if offset != 0:
        for j in range(b.padded):
            b.r00[j] = b.r00[j] / (1.0 + offset * b.r00[j])
    for j in range(b.padded):
        spread, pull = b.spread[j], b.pull[j]
        from10 = cases * b.controls[j] * b.r10[j]
        from00 = controls * b.other_controls[j] * b.r00[j]
        total = cases * b.other_cases[j] * b.r11[j] - controls * b.cases[j] * b.r01[j]
        b.score[j] += (total - from10 + from00) * spread
        b.term[j] = total * pull + (from10 - from00) * (b.r11[j] + b.r01[j]) * spread
    job.prob_score[g] += pg_sum(b.padded, b.term)
    total = pg_sum(b.padded, b.own)
    for c in range(p):
        job.products[g * p + c] += total * job.columns[g * p + c]
    pg_dots(b.padded, b.cross, job.gathered, PG_BLOCK, p, job.products + g * p)
    pg_dots(b.padded, b.lean, job.gathered + p * PG_BLOCK, PG_BLOCK, job.n_slopes,
            job.linear + g * job.n_slopes)


cdef inline void add_loglik(Job* job, Block* b, Py_ssize_t g, Py_ssize_t first) noexcept nogil:
    """Add the partners from ``first`` on. Logarithms are dear, so take each pair from one end."""
    cdef Py_ssize_t j, start = first // LANES * LANES
    cdef double cases = job.cases[g], controls = job.trials[g] - cases
    for j in range(start, b.padded):
        b.term[j] = 0.0
    if cases > 0:
        for j in range(start, b.padded):
            b.term[j] += cases * (b.other_cases[j] * pg_log(b.r11[j])
                                  + b.controls[j] * pg_log(b.r10[j]))
    if controls > 0:
        for j in range(start, b.padded):
            b.term[j] += controls * (b.cases[j] * pg_log(b.r01[j])
                                     + b.other_controls[j] * pg_log(b.r00[j]))
    for j in range(start, first):
        b.term[j] = 0.0
    if b.group[first] == g:
        b.term[first] *= 0.5
    job.loglik -= pg_sum(b.padded - start, &b.term[start])


cdef inline void count_self(Block* b, Py_ssize_t j, double change) noexcept nogil:
    b.people[j] += change
    b.other_cases[j] += change
    b.other_controls[j] += change


cdef inline void run_block(Job* job, Block* b, Py_ssize_t site) noexcept nogil:
    cdef Py_ssize_t g, j, first = 0
    cdef bint meets_itself
    gather(job, b)
    for g in range(job.group_starts[site], job.group_starts[site + 1]):
        while first < b.size and b.group[first] < g:
            first += 1
        meets_itself = first < b.size and b.group[first] == g
        if meets_itself:
            count_self(b, first, -1.0)
        invert_cells(b, job.prob[g], job.complement[g])
        if job.covariance_only:
            add_covariances(job, b, g)
        else:
            add_scores(job, b, g)
            if job.with_loglik and first < b.size:
                add_loglik(job, b, g, first)
        if meets_itself:
            count_self(b, first, 1.0)
    if not job.covariance_only:
        for j in range(b.size):
            job.pair_score[b.pair[j]] += 0.5 * b.score[j]
            job.pair_information[b.pair[j]] += 0.5 * b.information[j]
    b.size = 0


cdef void sweep "pairwise_sweep"(void* argument) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Block block
    cdef Py_ssize_t site, pair, h, other
    block.size = 0
    for site in range(job.first_site, job.last_site):
        for pair in range(job.pair_starts[site], job.pair_starts[site + 1]):
            if job.covariance_only and job.odds_ratio[pair] == 1.0:
                continue
            other = job.neighbours[pair]
            for h in range(job.group_starts[other], job.group_starts[other + 1]):
                block.group[block.size] = h
                block.pair[block.size] = pair
                block.size += 1
                if block.size == PG_BLOCK:
                    run_block(job, &block, site)
        if block.size:
            run_block(job, &block, site)


def add_pair_sums(
    int level, Py_ssize_t first_site, Py_ssize_t last_site,
    const int64_t[::1] group_starts, const int64_t[::1] pair_starts, const int32_t[::1] neighbours,
    const double[::1] odds_ratio, const double[::1] prob, const double[::1] complement,
    const double[::1] cases, const double[::1] trials, const double[:, ::1] columns,
    double[::1] gathered, double[:, ::1] products,
    const double[:, ::1] slopes=None, double[:, ::1] linear=None, double[::1] prob_score=None,
    double[::1] pair_score=None, double[::1] pair_information=None,
    double p00_offset=0.0, bint with_loglik=False,
):
    """Add the sums of a chunk of sites to the outputs, and return its log-likelihood.

    Given ``slopes`` and the rest, ``products`` gains the pairs' information for the probabilities
    times ``columns``. Without them it gains the covariances between people times ``columns``.
    ``gathered`` is work space: ``BLOCK`` numbers for each column of ``columns`` and ``slopes``.
    """
    cdef Job job
    job.first_site, job.last_site = first_site, last_site
    job.group_starts, job.pair_starts = &group_starts[0], &pair_starts[0]
    job.neighbours, job.odds_ratio = &neighbours[0], &odds_ratio[0]
    job.prob, job.complement = &prob[0], &complement[0]
    job.cases, job.trials = &cases[0], &trials[0]
    job.columns, job.n_columns = &columns[0, 0], columns.shape[1]
    job.gathered, job.products = &gathered[0], &products[0, 0]
    job.covariance_only = slopes is None
    job.p00_offset, job.with_loglik, job.loglik, job.n_slopes = p00_offset, with_loglik, 0.0, 0
    if not job.covariance_only:
        job.slopes, job.n_slopes, job.linear = &slopes[0, 0], slopes.shape[1], &linear[0, 0]
        job.prob_score = &prob_score[0]
        job.pair_score, job.pair_information = &pair_score[0], &pair_information[0]
    with nogil:
        pairwise_sweep_at(level, &job)
    return job.loglik
