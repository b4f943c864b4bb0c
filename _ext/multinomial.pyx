"""The estimating equations of a GEE for categories (Touloumis, Agresti & Kateri 2013).

Clusters of one size are whitened and summed side by side, one in each lane of a vector.
"""

from libc.math cimport log
from libc.stdint cimport int64_t

from category_contrasts cimport Batch, Job, code_clusters, fill_design
from category_curves cimport LINK_ADJACENT, LINK_BASELINE, LINK_CUMULATIVE, Curves, cut, share_out
from lanes cimport FILLED, LANE, SET_LANE, WIDTH, lanes, take_root
from vector cimport PG_BLOCK

cdef extern from *:
    """
    #include "vector.h"
    PG_MULTIVERSION(multinomial_sweep)
    PG_MULTIVERSION(multinomial_curves)
    """
    void multinomial_sweep_at(int level, void* job) nogil
    void multinomial_curves_at(int level, void* job) nogil

CUMULATIVE, ADJACENT, BASELINE = LINK_CUMULATIVE, LINK_ADJACENT, LINK_BASELINE

cdef double SMALLEST_PIVOT = 1e-10


cdef void fill_curves "multinomial_curves"(void* given) noexcept nogil:
    cdef Curves* job = <Curves*> given
    cdef double smallest = job.smallest
    cdef double* prob = job.prob
    cdef Py_ssize_t block, first, i
    for block in range((job.n_rows + PG_BLOCK - 1) // PG_BLOCK):
        first = block * PG_BLOCK
        if job.kind == LINK_CUMULATIVE:
            cut(job, first, min(<Py_ssize_t> PG_BLOCK, job.n_rows - first))
        else:
            share_out(job, first, min(<Py_ssize_t> PG_BLOCK, job.n_rows - first))
    for i in range(job.levels * job.n_rows):
        prob[i] = smallest if prob[i] < smallest else prob[i]


def curves(
    int level,
    int kind,
    const double[:, ::1] eta,
    double smallest,
    double[:, ::1] prob,
    double[:, ::1] density,
):
    """Fill ``prob`` from the predictors, with a line for each category and a floor.

    The cumulative logit also fills ``density``. Another cumulative link gives None for that, and
    has in ``prob`` its tail on the side of each predictor's sign.
    """
    cdef Curves job
    if not eta.shape[1]:
        return
    job.kind, job.levels, job.n_rows, job.smallest = kind, prob.shape[0], prob.shape[1], smallest
    job.eta, job.prob = &eta[0, 0], &prob[0, 0]
    job.density = NULL if density is None else &density[0, 0]
    with nogil:
        multinomial_curves_at(level, &job)


def room_needed(Py_ssize_t levels, Py_ssize_t width, Py_ssize_t largest, bint is_independent):
    """Return the number of floats that ``sweep`` works in."""
    cdef object n = largest * (levels - 1)
    cdef object total = largest * (levels * (levels + 3) + width) + (n + width + 5) * (width + 4)
    total += levels * (levels + 5) + (0 if is_independent else n * (n + 1) // 2)
    return WIDTH * total + 8


cdef inline void subtract_lines(
    lanes* out, Py_ssize_t size, const lanes* weights, Py_ssize_t count, const lanes* lines
) noexcept nogil:
    """Take the weighted sum of ``count`` lines from ``out``, and multiply by the next weight."""
    cdef Py_ssize_t c, k
    cdef lanes first, second, third, fourth, weight
    for c in range(0, size, 4):
        first, second, third, fourth = out[c], out[c + 1], out[c + 2], out[c + 3]
        for k in range(count):
            weight = weights[k]
            first = first - weight * lines[k * size + c]
            second = second - weight * lines[k * size + c + 1]
            third = third - weight * lines[k * size + c + 2]
            fourth = fourth - weight * lines[k * size + c + 3]
        weight = weights[count]
        out[c], out[c + 1] = first * weight, second * weight
        out[c + 2], out[c + 3] = third * weight, fourth * weight


cdef inline void fill_column(lanes* factor, Py_ssize_t j, Py_ssize_t n) noexcept nogil:
    """Finish column j of the factor. Four lines go together, so that no sum waits for another."""
    cdef const lanes* line = factor + j * (j + 1) // 2
    cdef lanes* below[4]
    cdef lanes totals[4]
    cdef Py_ssize_t i, k, r, own
    for i in range(j + 1, n, 4):
        for r in range(4):
            own = min(i + r, n - 1)
            below[r] = factor + own * (own + 1) // 2
            totals[r] = below[r][j]
        for k in range(j):
            for r in range(4):
                totals[r] = totals[r] - below[r][k] * line[k]
        for r in range(4):
            below[r][j] = totals[r] * line[j]


cdef inline bint whiten(Job* job, Batch* batch) noexcept nogil:
    """Factor the correlations in place, with reciprocals on the diagonal, and divide them out.

    The first row's block of the factor is the identity.
    """
    cdef Py_ssize_t m = job.levels - 1, n = batch.size * m, W = job.padded, j, k, l
    cdef lanes* line
    cdef lanes total, product = FILLED(1.0)
    for j in range(m, n):
        line = batch.factor + j * (j + 1) // 2
        total = FILLED(1.0)
        for k in range(j):
            total = total - line[k] * line[k]
        for l in range(batch.count):
            if not LANE(total, l) > SMALLEST_PIVOT:
                job.indefinite = batch.cluster[l]
                return False
        take_root(&total)
        line[j] = FILLED(1.0) / total
        fill_column(batch.factor, j, n)
        if job.gram == NULL:
            continue
        subtract_lines(batch.design + j * W, W, line, j, batch.design)
        product = product * total
        if j % 32 == 31 or j == n - 1:  # A longer product could underflow.
            for l in range(batch.count):
                job.log_determinant += 2 * log(LANE(product, l))
            product = FILLED(1.0)
    return True


cdef inline void score_alone(Job* job, Batch* batch, Py_ssize_t J) noexcept nogil:
    """Find D'V^-1 r without forming D: solve for the residuals, forward and then back."""
    cdef Py_ssize_t m = J - 1, n = batch.size * m, i, j, c, t
    cdef lanes* solved = batch.residuals
    cdef lanes* pulls = batch.scratch  # A row's score for each linear predictor.
    cdef lanes* line
    cdef lanes total
    if job.tables != NULL:
        for j in range(m, n):
            line, total = batch.factor + j * (j + 1) // 2, solved[j]
            for i in range(j):
                total = total - line[i] * solved[i]
            solved[j] = total * line[j]
        for j in range(n - 1, m - 1, -1):
            line = batch.factor + j * (j + 1) // 2
            solved[j] = total = solved[j] * line[j]
            for i in range(j):
                solved[i] = solved[i] - line[i] * total
    for c in range(job.width):
        batch.score[c] = FILLED(0.0)
    for t in range(batch.size):
        for j in range(J):
            line, total = batch.slopes + (t * J + j) * m, FILLED(0.0)
            for i in range(m):
                total = total + line[i] * solved[t * m + i]
            pulls[j] = total
        line = batch.x + t * job.n_columns
        for c in range(job.width):
            batch.score[c] = batch.score[c] + line[job.columns[c]] * pulls[job.equations[c]]


cdef inline void add_products(Job* job, Batch* batch) noexcept nogil:
    """Add to the cross products, in tiles of 2 x 4. The residuals' line is each cluster's score."""
    cdef Py_ssize_t m = job.levels - 1, n = batch.size * m, P = job.width, W = job.padded
    cdef Py_ssize_t i, a, b, c, l
    cdef lanes* design = batch.design
    cdef lanes* line
    cdef lanes tile[8]
    for l in range(batch.count, WIDTH):
        for i in range(n * W):
            SET_LANE(design[i], l, 0.0)
    for a in range(0, P + 1, 2):
        for b in range(0, a + 2, 4):
            for c in range(8):
                tile[c] = FILLED(0.0)
            for i in range(n):
                line = design + i * W
                for c in range(4):
                    tile[c] = tile[c] + line[a] * line[b + c]
                    tile[4 + c] = tile[4 + c] + line[a + 1] * line[b + c]
            line = batch.gram + a * W + b
            for c in range(4):
                line[c] = line[c] + tile[c]
                line[W + c] = line[W + c] + tile[4 + c]
            if a + 1 >= P:
                for c in range(4):
                    batch.score[b + c] = tile[c] if a == P else tile[4 + c]
    for l in range(batch.count if job.whitened != NULL else 0):
        for i in range(n):
            for b in range(P + 1):
                job.whitened[(batch.first[l] * m + i) * (P + 1) + b] = LANE(design[i * W + b], l)


cdef void sweep_chunk "multinomial_sweep"(void* given) noexcept nogil:
    cdef Job* job = <Job*> given
    cdef Batch batch
    cdef lanes table[50]  # For up to five categories. On the stack, it can stay in registers.
    cdef double total
    cdef Py_ssize_t J = job.levels, W = job.padded, done = 0, a, k, l
    batch.prob = job.room
    batch.own = batch.prob + job.largest * J
    batch.later = batch.own + job.largest * J
    batch.slopes = batch.later + job.largest * J
    batch.residuals = batch.slopes + job.largest * J * (J - 1)
    batch.x = batch.residuals + job.largest * J
    batch.design = batch.x + job.largest * job.n_columns
    batch.gram = batch.design + job.largest * (J - 1) * W
    batch.score = batch.gram + W * W
    batch.scratch = batch.score + W
    batch.factor = batch.scratch + J * (J + 5)
    for k in range(W * W):
        batch.gram[k] = FILLED(0.0)
    while done < job.n_clusters:
        k = job.order[done]
        batch.size, batch.count = job.starts[k + 1] - job.starts[k], 0
        for l in range(WIDTH):  # Spare lanes repeat the last cluster.
            if done < job.n_clusters and (
                job.starts[job.order[done] + 1] - job.starts[job.order[done]] == batch.size
            ):
                k = job.order[done]
                done += 1
                batch.count += 1
            batch.cluster[l], batch.first[l] = k, job.starts[k] - job.starts[0]
        if J == 3:  # With a constant, the compiler unrolls the loops over categories.
            code_clusters(job, &batch, 3, table)
        elif J == 4:
            code_clusters(job, &batch, 4, table)
        elif J == 5:
            code_clusters(job, &batch, 5, table)
        else:
            code_clusters(job, &batch, J, batch.scratch)
        if job.gram != NULL:
            fill_design(job, &batch, J)
        if job.tables != NULL and not whiten(job, &batch):
            return
        if job.gram == NULL:
            score_alone(job, &batch, J)
        else:
            add_products(job, &batch)
        for l in range(batch.count):
            for k in range(job.width):
                job.scores[batch.cluster[l] * job.width + k] = LANE(batch.score[k], l)
    for a in range(job.width + 1 if job.gram != NULL else 0):
        for k in range(a + 1):
            total = 0.0
            for l in range(WIDTH):
                total += LANE(batch.gram[a * W + k], l)
            job.gram[a * (job.width + 1) + k] = job.gram[k * (job.width + 1) + a] = total


def sweep(
    int level,
    int kind,
    const int64_t[::1] order,
    const int64_t[::1] starts,
    const int64_t[::1] positions,
    const int64_t[::1] y,
    const double[::1, :] x,
    const int64_t[::1] columns,
    const int64_t[::1] equations,
    const double[:, ::1] prob,
    const double[:, ::1] density,
    const double[:, :, ::1] tables,
    Py_ssize_t n_visits,
    double tolerance,
    double[::1] room,
    double[:, ::1] gram,
    double[:, ::1] scores,
    double[:, ::1] whitened,
):
    """Whiten the clusters between ``starts``, in an ``order`` of rising size, and sum them.

    ``positions``, ``y`` and ``x`` have all the rows, and the other arrays this chunk's alone.
    Coefficient c multiplies ``columns[c]`` in ``equations[c]``, where J - 1 stands for all.
    ``tables`` has the odds ratios of each pair of visits, or one table for all, or is None.
    Without ``gram``, only the scores are found.
    Returns the correlations' log determinant, and a cluster in which they have none, or -1.
    """
    cdef Job job
    cdef Py_ssize_t last = order[order.shape[0] - 1]
    job.kind, job.levels, job.width = kind, prob.shape[0], columns.shape[0]
    job.padded, job.n_columns = job.width // 4 * 4 + 4, x.shape[1]
    job.n_rows, job.n_clusters, job.n_visits = prob.shape[1], order.shape[0], n_visits
    job.largest, job.stride = starts[last + 1] - starts[last], x.shape[0]
    job.order, job.starts = &order[0], &starts[0]
    job.positions, job.y, job.x = &positions[starts[0]], &y[starts[0]], &x[starts[0], 0]
    job.columns, job.equations, job.prob = &columns[0], &equations[0], &prob[0, 0]
    job.density = job.tables = NULL
    if density is not None:
        job.density = &density[0, 0]
    if tables is not None:
        job.tables, job.is_shared = &tables[0, 0, 0], tables.shape[0] == 1
    job.tolerance, job.log_determinant, job.indefinite = tolerance, 0.0, -1
    job.room = <lanes*> ((<size_t> &room[0] + 63) // 64 * 64)  # No vector spans two cache lines.
    job.gram, job.scores = NULL if gram is None else &gram[0, 0], &scores[0, 0]
    job.whitened = NULL if whitened is None else &whitened[0, 0]
    with nogil:
        multinomial_sweep_at(level, &job)
    return job.log_determinant, job.indefinite
