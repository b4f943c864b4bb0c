"""The estimating equations of a GEE for categories (Touloumis, Agresti & Kateri 2013).

A row's J categories are coded by J - 1 uncorrelated contrasts of variance 1: contrast k is
``own[k]`` in category k, ``-later[k]`` in those after it, and 0 before. The equations are those of
the indicators, but a cluster's covariance has identity blocks, and rare categories lose no digits.
Clusters of one size are worked side by side, one in each lane of a vector.
"""

from libc.math cimport fabs, log
from libc.stdint cimport int64_t

from vector cimport PG_BLOCK, pg_exp

cdef extern from *:
    """
    #include "vector.h"
    #if defined(__GNUC__)
    #define WIDTH 4
    typedef double lanes __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
    #define LANE(v, l) ((v)[l])
    #define FILLED(x) ((lanes){x, x, x, x})
    typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));
    #define GATHER(p, at) ((lanes){(p)[at[0]], (p)[at[1]], (p)[at[2]], (p)[at[3]]})
    #define ABOVE(a, b) ((bits)((a) > (b)))
    #define EXCEEDS(a, b) ((lanes)(ABOVE(a, b) & (bits)FILLED(1.0)))
    #define BLEND(mask, a, b) ((lanes)((mask & (bits)(a)) | (~mask & (bits)(b))))
    #define CHOOSE(flag, a, b) BLEND(ABOVE(flag, FILLED(0.0)), a, b)
    #else
    #define WIDTH 1
    typedef double lanes;
    #define LANE(v, l) (v)
    #define FILLED(x) (x)
    #define GATHER(p, at) ((p)[at[0]])
    #define EXCEEDS(a, b) ((double)((a) > (b)))
    #define CHOOSE(flag, a, b) ((flag) > 0 ? (a) : (b))
    #endif
    PG_INLINE void take_root(lanes *v) {
        for (int l = 0; l < WIDTH; l++) LANE(*v, l) = sqrt(LANE(*v, l));
    }
    #define SET_LANE(v, l, x) (LANE(v, l) = (x))
    PG_MULTIVERSION(multinomial_sweep)
    PG_MULTIVERSION(multinomial_curves)
    """
    enum: WIDTH
    ctypedef double lanes
    double LANE(lanes v, Py_ssize_t l) nogil
    void SET_LANE(lanes v, Py_ssize_t l, double x) nogil
    lanes FILLED(double x) nogil
    lanes GATHER(const double* values, const Py_ssize_t* places) nogil
    lanes GATHER_WHOLE "GATHER"(const int64_t* values, const Py_ssize_t* places) nogil
    lanes EXCEEDS(lanes a, lanes b) nogil
    lanes CHOOSE(lanes flag, lanes a, lanes b) nogil
    void take_root(lanes* v) nogil
    void multinomial_sweep_at(int level, void* job) nogil
    void multinomial_curves_at(int level, void* job) nogil

cpdef enum:
    CUMULATIVE = 0
    ADJACENT = 1
    BASELINE = 2

cdef enum:
    MOST_ROUNDS = 2000

cdef double SMALLEST_PIVOT = 1e-10
cdef double RARE = 1e-4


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
            prob[i] = eta[i] + prob[i + n] if job.kind == ADJACENT else eta[i]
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


cdef void fill_curves "multinomial_curves"(void* given) noexcept nogil:
    cdef Curves* job = <Curves*> given
    cdef double smallest = job.smallest
    cdef double* prob = job.prob
    cdef Py_ssize_t block, first, i
    for block in range((job.n_rows + PG_BLOCK - 1) // PG_BLOCK):
        first = block * PG_BLOCK
        if job.kind == CUMULATIVE:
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


cdef struct Job:
    int kind
    Py_ssize_t levels, width, padded, n_rows, n_clusters, n_visits, largest, stride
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


# The clusters in hand. ``design`` has a line for each contrast, which ends in its residual
# and then in zeros, up to a multiple of four.
cdef struct Batch:
    Py_ssize_t size, count
    Py_ssize_t cluster[WIDTH]
    Py_ssize_t first[WIDTH]
    lanes* prob
    lanes* own
    lanes* later
    lanes* design
    lanes* factor
    lanes* gram
    lanes* score
    lanes* scratch


def room_needed(Py_ssize_t levels, Py_ssize_t width, Py_ssize_t largest, bint is_independent):
    """Return the number of floats that ``sweep`` works in."""
    cdef object n = largest * (levels - 1)
    cdef object total = 3 * largest * levels + (n + width + 5) * (width + 4)
    total += levels * (levels + 3) + (0 if is_independent else n * (n + 1) // 2)
    return WIDTH * total + 8


cdef inline void code_row(Job* job, Batch* batch, Py_ssize_t J, Py_ssize_t t) noexcept nogil:
    """Find a row's contrasts, their derivatives in the coefficients, and their residuals."""
    cdef Py_ssize_t m = J - 1, P = job.width, W = job.padded, j, k, c
    cdef lanes* prob = batch.prob + t * J
    cdef lanes* own = batch.own + t * J
    cdef lanes* later = batch.later + t * J
    cdef lanes* design = batch.design + t * m * W
    cdef lanes* tail = batch.scratch
    cdef lanes* density = tail + J
    cdef lanes* slopes = density + J  # By equation, and then for all of them together.
    cdef lanes* line
    cdef lanes value, total, y, reached, passed
    for j in range(J):
        prob[j] = GATHER(job.prob + j * job.n_rows + t, batch.first)
    if job.kind == CUMULATIVE:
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
            if job.kind == CUMULATIVE:
                if j == k:
                    value = density[j] * (own[k] + later[k])
                elif j == k - 1:
                    value = value - density[j] * own[k]
            elif j >= k:
                if job.kind == ADJACENT:
                    value = later[k] * tail[j + 1]
                elif j == k:
                    value = prob[j] * own[k]
                else:
                    value = value - prob[j] * later[k]
            slopes[j * m + k] = value
            total = total + value
        slopes[m * m + k] = total
    for c in range(P):
        value = GATHER(job.x + job.columns[c] * job.stride + t, batch.first)
        line = slopes + job.equations[c] * m
        for k in range(m):
            design[k * W + c] = value * line[k]
    y, reached = GATHER_WHOLE(job.y + t, batch.first), FILLED(1.0)
    for k in range(m):
        passed = EXCEEDS(y, FILLED(<double> k))
        design[k * W + P] = (reached - passed) * own[k] - passed * later[k]
        reached = passed
        for c in range(P + 1, W):
            design[k * W + c] = FILLED(0.0)


cdef inline lanes rescale(
    Py_ssize_t J,
    lanes* table,
    Py_ssize_t across,
    Py_ssize_t along,
    lanes* own,
    const lanes* other,
    const lanes* wanted,
    lanes absolute,
    lanes relative,
    lanes moving,
    bint is_first,
) noexcept nogil:
    """Set one side's factors, in the lanes that are moving and still miss. Return those."""
    cdef lanes* factors = table + J * (J + 2)
    cdef lanes total, gap, limit, misses = FILLED(<double> is_first)
    cdef Py_ssize_t j, k
    for j in range(J):
        total = table[j * across] * other[0]
        for k in range(1, J):
            total = total + table[j * across + k * along] * other[k]
        gap, limit = total * own[j] - wanted[j], absolute + relative * wanted[j]
        misses = misses + EXCEEDS(gap * gap, limit * limit)
        factors[j] = wanted[j] / total
    moving = misses * moving
    for j in range(J):
        own[j] = CHOOSE(moving, factors[j], own[j])
    return EXCEEDS(moving, FILLED(0.0))


cdef inline void scale_table(
    Job* job, Py_ssize_t J, lanes* table, const lanes* rows, const lanes* columns
) noexcept nogil:
    """Give a table these margins, and keep its odds ratios (Deming & Stephan 1940).

    Where it stops shows in the fifth decimal of a coefficient, so the rule is multgee's: rows and
    columns in turn, until the others are within the tolerance, with the rest left to the last
    category. That would swamp a rare category, so with one the tolerance is relative.
    """
    cdef Py_ssize_t m = J - 1, j, k, l, turn
    cdef lanes* u = table + J * J
    cdef lanes* v = u + J
    cdef lanes zero = FILLED(0.0), one = FILLED(1.0), rare = zero, moving = one
    cdef lanes total, absolute, relative
    cdef bint is_done
    for k in range(J):
        u[k] = v[k] = one
        rare = rare + EXCEEDS(FILLED(RARE), rows[k]) + EXCEEDS(FILLED(RARE), columns[k])
    rare = EXCEEDS(rare, zero)
    relative = rare * FILLED(job.tolerance)
    absolute = FILLED(job.tolerance) - relative
    for turn in range(MOST_ROUNDS):
        moving = rescale(J, table, J, 1, u, v, rows, absolute, relative, moving, turn == 0)
        moving = rescale(J, table, 1, J, v, u, columns, absolute, relative, moving, False)
        is_done = True
        for l in range(WIDTH):
            is_done = is_done & (LANE(moving, l) == 0)
        if is_done:
            break
    for j in range(J):
        for k in range(J):
            table[j * J + k] = table[j * J + k] * u[j] * v[k]
    for j in range(m):
        total = rows[j]
        for k in range(m):
            total = total - table[j * J + k]
        table[j * J + m] = CHOOSE(rare, table[j * J + m], total)
    for k in range(J):
        total = columns[k]
        for j in range(m):
            total = total - table[j * J + k]
        table[m * J + k] = CHOOSE(rare, table[m * J + k], total)


cdef inline void correlate(
    Job* job, Batch* batch, Py_ssize_t J, Py_ssize_t s, Py_ssize_t t
) noexcept nogil:
    """Fill in the correlations between the contrasts of row t and those of the earlier row s."""
    cdef Py_ssize_t m = J - 1, j, k, l, a, b, line
    cdef Py_ssize_t pairs[WIDTH]
    cdef lanes* table = batch.scratch
    cdef lanes tail, cell
    for l in range(WIDTH):
        a, b = job.positions[batch.first[l] + s], job.positions[batch.first[l] + t]
        pairs[l] = 0 if job.is_shared else (a * (2 * job.n_visits - a - 3) // 2 + b - 1) * J * J
    for j in range(J * J):
        table[j] = GATHER(job.tables + j, pairs)
    scale_table(job, J, table, batch.prob + s * J, batch.prob + t * J)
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


cdef inline void code_clusters(Job* job, Batch* batch, Py_ssize_t J) noexcept nogil:
    cdef Py_ssize_t m = J - 1, s, t, i, j
    for t in range(batch.size):
        code_row(job, batch, J, t)
        if job.tables != NULL:
            for s in range(t):
                correlate(job, batch, J, s, t)
            for i in range(t * m, (t + 1) * m):
                for j in range(t * m, i):
                    batch.factor[i * (i + 1) // 2 + j] = FILLED(0.0)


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


cdef inline bint whiten(Job* job, Batch* batch) noexcept nogil:
    """Factor the correlations in place, with reciprocals on the diagonal, and divide them out.

    The first row's block of the factor is the identity.
    """
    cdef Py_ssize_t m = job.levels - 1, n = batch.size * m, W = job.padded, i, j, k, l
    cdef lanes* line
    cdef lanes* below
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
        product = product * total
        line[j] = FILLED(1.0) / total
        below = line
        for i in range(j + 1, n):
            below += i
            total = below[j]
            for k in range(j):
                total = total - below[k] * line[k]
            below[j] = total * line[j]
        if job.gram != NULL:
            subtract_lines(batch.design + j * W, W, line, j, batch.design)
        if j % 32 == 31 or j == n - 1:  # A longer product could underflow.
            for l in range(batch.count):
                job.log_determinant += 2 * log(LANE(product, l))
            product = FILLED(1.0)
    return True


cdef inline void score_alone(Job* job, Batch* batch) noexcept nogil:
    """Find D'V^-1 r without whitening D: solve for the residuals, forward and then back."""
    cdef Py_ssize_t m = job.levels - 1, n = batch.size * m, W = job.padded, i, j, c
    cdef lanes* solved = batch.design + job.width
    cdef lanes* line
    cdef lanes total
    if job.tables != NULL:
        for j in range(m, n):
            line, total = batch.factor + j * (j + 1) // 2, solved[j * W]
            for i in range(j):
                total = total - line[i] * solved[i * W]
            solved[j * W] = total * line[j]
        for j in range(n - 1, m - 1, -1):
            line = batch.factor + j * (j + 1) // 2
            solved[j * W] = total = solved[j * W] * line[j]
            for i in range(j):
                solved[i * W] = solved[i * W] - line[i] * total
    for c in range(job.width):
        total = FILLED(0.0)
        for i in range(n):
            total = total + batch.design[i * W + c] * solved[i * W]
        batch.score[c] = total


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
    cdef double total
    cdef Py_ssize_t J = job.levels, W = job.padded, done = 0, a, k, l
    batch.prob = job.room
    batch.own = batch.prob + job.largest * J
    batch.later = batch.own + job.largest * J
    batch.design = batch.later + job.largest * J
    batch.gram = batch.design + job.largest * (J - 1) * W
    batch.score = batch.gram + W * W
    batch.scratch = batch.score + W
    batch.factor = batch.scratch + J * (J + 3)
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
        code_clusters(job, &batch, J)
        if job.tables != NULL and not whiten(job, &batch):
            return
        if job.gram == NULL:
            score_alone(job, &batch)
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
    job.padded = job.width // 4 * 4 + 4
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
