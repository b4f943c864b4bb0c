# A batch of clusters of one size, coded by contrasts, with the correlations between those.
#
# A row's J categories are coded by J - 1 uncorrelated contrasts of variance 1: contrast k is
# ``own[k]`` in category k, ``-later[k]`` in those after it, and 0 before. The equations are those
# of the indicators, but a cluster's covariance has identity blocks, and rare categories lose no
# digits.

from libc.stdint cimport int64_t

from category_curves cimport LINK_ADJACENT, LINK_CUMULATIVE
from category_tables cimport scale_table
from lanes cimport EXCEEDS, FILLED, GATHER, GATHER_WHOLE, WIDTH, lanes, take_root

cdef struct Job:
    int kind
    Py_ssize_t levels, width, padded, n_columns, n_rows, n_clusters, n_visits, largest, stride
    Py_ssize_t indefinite
    const int64_t* order
    const int64_t* starts
    const int64_t* positions
    const int64_t* y
    const int64_t* columns
    const int64_t* equations
    const double* x
    const double* prob
    const double* density
    const double* tables
    bint is_shared
    double tolerance, log_determinant
    double* gram
    double* scores
    double* whitened
    lanes* room


# A row's ``slopes`` are its contrasts' derivatives in each linear predictor, and then in all of
# them together. ``design`` has a line for each contrast, which ends in its residual and then in
# zeros, up to a multiple of four.
cdef struct Batch:
    Py_ssize_t size, count
    Py_ssize_t cluster[WIDTH]
    Py_ssize_t first[WIDTH]
    lanes* prob
    lanes* own
    lanes* later
    lanes* slopes
    lanes* residuals
    lanes* x
    lanes* design
    lanes* factor
    lanes* gram
    lanes* score
    lanes* scratch


cdef inline void code_row(Job* job, Batch* batch, Py_ssize_t J, Py_ssize_t t) noexcept nogil:
    """Find a row's contrasts, with their slopes and residuals."""
    cdef Py_ssize_t m = J - 1, j, k, c
    cdef lanes* prob = batch.prob + t * J
    cdef lanes* own = batch.own + t * J
    cdef lanes* later = batch.later + t * J
    cdef lanes* slopes = batch.slopes + t * J * m
    cdef lanes* residuals = batch.residuals + t * m
    cdef lanes* tail = batch.scratch
    cdef lanes* density = tail + J
    cdef lanes value, total, y, reached, passed
    cdef int kind = job.kind
    for j in range(J):
        prob[j] = GATHER(job.prob + j * job.n_rows + t, batch.first)
    if kind == LINK_CUMULATIVE:
        for j in range(m):
            density[j] = GATHER(job.density + j * job.n_rows + t, batch.first)
    tail[m] = prob[m]
    for k in range(m - 1, -1, -1):
        tail[k] = tail[k + 1] + prob[k]
        value = prob[k] * tail[k] * tail[k + 1]
        take_root(&value)
        value = FILLED(1.0) / value
        own[k] = tail[k + 1] * value
        later[k] = prob[k] * value
    for k in range(m):
        total = FILLED(0.0)
        for j in range(m):
            value = FILLED(0.0)
            if kind == LINK_CUMULATIVE:
                if j == k:
                    value = density[j] * (own[k] + later[k])
                elif j == k - 1:
                    value = value - density[j] * own[k]
            elif j >= k:
                if kind == LINK_ADJACENT:
                    value = later[k] * tail[j + 1]
                elif j == k:
                    value = prob[j] * own[k]
                else:
                    value = value - prob[j] * later[k]
            slopes[j * m + k] = value
            total = total + value
        slopes[m * m + k] = total
    y, reached = GATHER_WHOLE(job.y + t, batch.first), FILLED(1.0)
    for k in range(m):
        passed = EXCEEDS(y, FILLED(<double> k))
        residuals[k] = (reached - passed) * own[k] - passed * later[k]
        reached = passed
    for c in range(job.n_columns):
        batch.x[t * job.n_columns + c] = GATHER(job.x + c * job.stride + t, batch.first)


cdef inline void correlate(
    Job* job, Batch* batch, Py_ssize_t J, lanes* table, Py_ssize_t s, Py_ssize_t t
) noexcept nogil:
    """Fill in the correlations between the contrasts of row t and those of the earlier row s."""
    cdef Py_ssize_t m = J - 1, j, k, l, a, b, line
    cdef Py_ssize_t pairs[WIDTH]
    cdef lanes tail, cell
    if job.is_shared:
        for j in range(J * J):
            table[j] = FILLED(job.tables[j])
    else:
        for l in range(WIDTH):
            a, b = job.positions[batch.first[l] + s], job.positions[batch.first[l] + t]
            pairs[l] = (a * (2 * job.n_visits - a - 3) // 2 + b - 1) * J * J
        for j in range(J * J):
            table[j] = GATHER(job.tables + j, pairs)
    scale_table(J, table, batch.prob + s * J, batch.prob + t * J, job.tolerance)
    for j in range(J):
        tail = table[j * J + m]
        for k in range(m - 1, -1, -1):
            cell = table[j * J + k]
            table[j * J + k] = batch.own[t * J + k] * cell - batch.later[t * J + k] * tail
            tail = tail + cell
    for k in range(m):
        line = (t * m + k) * (t * m + k + 1) // 2 + s * m
        tail = table[m * J + k]
        for j in range(m - 1, -1, -1):
            cell = table[j * J + k]
            batch.factor[line + j] = batch.own[s * J + j] * cell - batch.later[s * J + j] * tail
            tail = tail + cell


cdef inline void code_clusters(Job* job, Batch* batch, Py_ssize_t J, lanes* table) noexcept nogil:
    """Code every row, and correlate every pair. ``table`` is room for ``scale_table``."""
    cdef Py_ssize_t m = J - 1, s, t, i, j
    for t in range(batch.size):
        code_row(job, batch, J, t)
        if job.tables != NULL:
            for s in range(t):
                correlate(job, batch, J, table, s, t)
            for i in range(t * m, (t + 1) * m):
                for j in range(t * m, i):
                    batch.factor[i * (i + 1) // 2 + j] = FILLED(0.0)


cdef inline void fill_design(Job* job, Batch* batch, Py_ssize_t J) noexcept nogil:
    """Lay out the contrasts' derivatives in the coefficients, beside their residuals."""
    cdef Py_ssize_t m = J - 1, P = job.width, W = job.padded, t, c, k
    cdef lanes* design
    cdef lanes* line
    cdef lanes value
    for t in range(batch.size):
        design = batch.design + t * m * W
        for c in range(P):
            value = batch.x[t * job.n_columns + job.columns[c]]
            line = batch.slopes + (t * J + job.equations[c]) * m
            for k in range(m):
                design[k * W + c] = value * line[k]
        for k in range(m):
            design[k * W + P] = batch.residuals[t * m + k]
            for c in range(P + 1, W):
                design[k * W + c] = FILLED(0.0)
