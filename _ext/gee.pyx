"""The cluster loops of a GEE. Rows are sorted by cluster, and ``starts`` holds their offsets.

With R = LL', a cluster's rows are whitened by L^-1. The information, the score and the quadratic
form of the residuals are then the parts of one Gram matrix.
"""

from libc.math cimport pow, sqrt
from libc.stdint cimport int64_t

from family cimport pg_count_invalid, pg_family, pg_mean, pg_variance, unpack_family
from vector cimport PG_BLOCK, pg_dot, pg_gram, pg_predict

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(evaluate_rows)
    PG_MULTIVERSION(accumulate_clusters)
    """
    void evaluate_rows_at(int level, void* job)
    void accumulate_clusters_at(int level, void* job)

cpdef enum:
    INDEPENDENT, EXCHANGEABLE, AUTOREGRESSIVE, FACTORED


cdef inline const double* address(const double[::1] values) noexcept:
    if values is None:
        return NULL
    return &values[0]


cdef struct Evaluation:
    pg_family family
    Py_ssize_t n, p, first, last
    const double* x
    const double* y
    const double* offset
    const double* weights
    const double* beta
    double* out
    long long invalid


cdef void evaluate_rows "evaluate_rows"(void* data) noexcept nogil:
    cdef Evaluation* job = <Evaluation*>data
    cdef double eta[PG_BLOCK]
    cdef double per_sd[PG_BLOCK]
    cdef Py_ssize_t i, n, row = job.first
    cdef const double* y
    cdef const double* weights
    cdef double* mu
    cdef double* slope
    cdef double* pearson
    while row < job.last:
        n = min(<Py_ssize_t>PG_BLOCK, job.last - row)
        y, mu = job.y + row, job.out + row
        slope, pearson = mu + job.n, mu + 2 * job.n
        pg_predict(n, job.p, job.x + row, job.n, job.beta,
                   job.offset + row if job.offset else NULL, eta)
        pg_mean(&job.family, n, eta, mu, slope)
        job.invalid += pg_count_invalid(&job.family, n, eta, mu)
        pg_variance(&job.family, n, mu, per_sd)
        if job.weights:
            weights = job.weights + row
            for i in range(n):
                per_sd[i] = sqrt(weights[i] / per_sd[i])
        else:
            for i in range(n):
                per_sd[i] = sqrt(1.0 / per_sd[i])
        for i in range(n):
            slope[i] *= per_sd[i]
        for i in range(n):
            pearson[i] = (y[i] - mu[i]) * per_sd[i]
        row += n


def evaluate(int level, tuple kernel, const double[::1, :] x, const double[::1] y,
             const double[::1] offset, const double[::1] weights, const double[::1] beta,
             Py_ssize_t first, Py_ssize_t last, double[:, ::1] out):
    """Write mu, dmu/deta over the SD, and the Pearson residual; count the invalid means."""
    cdef Evaluation job
    job.family = unpack_family(kernel)
    job.n, job.p, job.first, job.last, job.invalid = x.shape[0], x.shape[1], first, last, 0
    job.x, job.y, job.beta, job.out = &x[0, 0], &y[0], &beta[0], &out[0, 0]
    job.offset = address(offset)
    job.weights = address(weights)
    with nogil:
        evaluate_rows_at(level, &job)
    return job.invalid


cdef struct Accumulation:
    int kind
    double alpha
    const double* gaps
    const double* factors
    const int64_t* factor_starts
    Py_ssize_t n, p, first, last, ld
    const int64_t* starts
    const double* x
    const double* slope
    const double* pearson
    double* work
    double* gram
    double* meat
    double* whitened


cdef inline double decay(double alpha, const double* gaps, Py_ssize_t row) noexcept nogil:
    """The AR(1) correlation of a row with the one before it."""
    return alpha if gaps == NULL or gaps[row] == 1.0 else pow(alpha, gaps[row])


cdef inline double decay_slope(double alpha, const double* gaps, Py_ssize_t row) noexcept nogil:
    if gaps == NULL or gaps[row] == 1.0:
        return 1.0
    return gaps[row] * pow(alpha, gaps[row] - 1.0)


cdef inline Py_ssize_t fill_bands(const Accumulation* job, Py_ssize_t first, Py_ssize_t last,
                                  double* bands) noexcept nogil:
    """Lay out a block's L^-1 by diagonals, which vectorises across clusters; count them."""
    cdef const int64_t* starts = job.starts
    cdef Py_ssize_t k, t, lag, count = 0, ld = job.ld
    cdef Py_ssize_t base = starts[first], n = starts[last] - base
    cdef double q, own
    cdef const double* entry
    if job.kind == AUTOREGRESSIVE:
        q = job.alpha
        own = 1.0 / sqrt(1.0 - q * q)
        for t in range(n):
            bands[t], bands[ld + t] = own, -q * own
        if job.gaps:
            for t in range(n):
                if job.gaps[base + t] != 1.0:
                    q = pow(job.alpha, job.gaps[base + t])
                    own = 1.0 / sqrt(1.0 - q * q)
                    bands[t], bands[ld + t] = own, -q * own
        for k in range(first, last):
            t = starts[k] - base
            bands[t], bands[ld + t] = 1.0, 0.0
        return 2
    for k in range(first, last):
        count = max(count, starts[k + 1] - starts[k])
    for lag in range(1, count):
        for t in range(n):
            bands[lag * ld + t] = 0.0
    for k in range(first, last):
        entry = job.factors + (job.factor_starts[k] if job.factor_starts else 0)
        for t in range(starts[k] - base, starts[k + 1] - base):
            for lag in range(t - (starts[k] - base), -1, -1):
                bands[lag * ld + t] = entry[0]
                entry += 1
    return count


cdef inline void apply_bands(Py_ssize_t n, Py_ssize_t count, const double* bands, Py_ssize_t ld,
                             const double* column, double* out) noexcept nogil:
    cdef Py_ssize_t t, lag
    cdef const double* band
    for t in range(n):
        out[t] = bands[t] * column[t]
    for lag in range(1, count):
        band = bands + lag * ld + lag
        for t in range(n - lag):
            out[lag + t] += band[t] * column[t]


cdef inline void sum_clusters(const int64_t* starts, Py_ssize_t count, const double* z,
                              Py_ssize_t columns, Py_ssize_t ld, double* out) noexcept nogil:
    """Sum each column over each cluster; four at once hide the latency of an addition."""
    cdef Py_ssize_t j = 0, k, t, base = starts[0]
    cdef double s0, s1, s2, s3
    while j + 4 <= columns:
        for k in range(count):
            s0 = s1 = s2 = s3 = 0.0
            for t in range(starts[k] - base, starts[k + 1] - base):
                s0, s1, s2, s3 = s0 + z[t], s1 + z[ld + t], s2 + z[2 * ld + t], s3 + z[3 * ld + t]
            out[k], out[ld + k], out[2 * ld + k], out[3 * ld + k] = s0, s1, s2, s3
        j, z, out = j + 4, z + 4 * ld, out + 4 * ld
    while j < columns:
        for k in range(count):
            s0 = 0.0
            for t in range(starts[k] - base, starts[k + 1] - base):
                s0 += z[t]
            out[k] = s0
        j, z, out = j + 1, z + ld, out + ld


cdef inline void centre_clusters(const Accumulation* job, Py_ssize_t first, Py_ssize_t last,
                                 double* z, double* sums, double* spare) noexcept nogil:
    """Whiten under exchangeability, by taking a share of its cluster's sum from each row."""
    cdef const int64_t* starts = job.starts + first
    cdef Py_ssize_t j, k, t, size, previous = 0, ld = job.ld, count = last - first
    cdef Py_ssize_t base = starts[0], n = starts[count] - base
    cdef double share = 0.0, rest = 1.0 - job.alpha, own = 1.0 / sqrt(1.0 - job.alpha)
    cdef int* owner = <int*>(spare + ld)
    sum_clusters(starts, count, z, job.p + 1, ld, sums)
    for k in range(count):
        size = starts[k + 1] - starts[k]
        if size != previous:
            share, previous = (1.0 - sqrt(rest / (rest + size * job.alpha))) / size, size
        spare[k] = share
        for t in range(starts[k] - base, starts[k + 1] - base):
            owner[t] = <int>k
    for j in range(job.p + 1):
        for k in range(count):
            sums[k] *= spare[k]
        for t in range(n):
            z[t] -= sums[owner[t]]
        for t in range(n):
            z[t] *= own
        z, sums = z + ld, sums + ld


cdef inline void add_gram(Py_ssize_t n, Py_ssize_t columns, double* z, Py_ssize_t ld,
                          double* out) noexcept nogil:
    cdef Py_ssize_t j, t, row = 0, padded = (n + 7) // 8 * 8
    for j in range(columns):
        for t in range(n, padded):
            z[j * ld + t] = 0.0
    while row < padded:
        pg_gram(min(<Py_ssize_t>PG_BLOCK, padded - row), columns, z + row, ld, z + row, ld, out)
        row += PG_BLOCK


cdef void accumulate_clusters "accumulate_clusters"(void* data) noexcept nogil:
    cdef Accumulation* job = <Accumulation*>data
    cdef const int64_t* starts = job.starts
    cdef Py_ssize_t j, t, n, base, last, first = job.first, p = job.p, ld = job.ld, count = 0
    cdef bint banded = job.kind == AUTOREGRESSIVE or job.kind == FACTORED
    cdef double* z = job.work
    cdef double* sums = z + (p + 1) * ld
    cdef double* spare = sums + (p + 1) * ld
    cdef double* bands = spare + ld
    cdef double* column
    cdef const double* x
    cdef const double* by
    while first < job.last:
        base, last = starts[first], first + 1
        while last < job.last and starts[last + 1] - base <= PG_BLOCK:
            last += 1
        n = starts[last] - base
        if banded:
            count = fill_bands(job, first, last, bands)
        by = job.slope + base
        for j in range(p + 1):
            column = spare if banded else z + j * ld
            if j < p:
                x = job.x + j * job.n + base
                for t in range(n):
                    column[t] = x[t] * by[t]
            else:
                x = job.pearson + base
                for t in range(n):
                    column[t] = x[t]
            if banded:
                apply_bands(n, count, bands, ld, column, z + j * ld)
        if job.kind == EXCHANGEABLE:
            centre_clusters(job, first, last, z, sums, spare)
        if job.whitened:
            for j in range(p + 1):
                column, x = job.whitened + j * job.n + base, z + j * ld
                for t in range(n):
                    column[t] = x[t]
        if job.gram:
            add_gram(n, p + 1, z, ld, job.gram)
        if job.meat:
            by = z + p * ld
            for j in range(p):
                column = z + j * ld
                for t in range(n):
                    column[t] *= by[t]
            sum_clusters(starts + first, last - first, z, p, ld, sums)
            add_gram(last - first, p, sums, ld, job.meat)
        first = last


def work_shape(int kind, Py_ssize_t p, Py_ssize_t largest):
    """Return the shape of the scratch array that ``accumulate`` needs."""
    # The extra 8 keep the columns from sharing a set of the cache.
    rows = (max(largest, <Py_ssize_t>PG_BLOCK) + 7) // 8 * 8 + 8
    return 2 * p + 5 + (largest if kind == FACTORED else 0), rows


def accumulate(int level, int kind, double alpha, const double[::1] gaps,
               const double[::1] factors, const int64_t[::1] factor_starts,
               const double[::1, :] x, const double[:, ::1] evaluated, const int64_t[::1] starts,
               Py_ssize_t first, Py_ssize_t last, double[:, ::1] work, double[:, ::1] gram,
               double[:, ::1] meat, double[::1, :] whitened):
    """Whiten [D, e] for some clusters, and fill those of the three outputs that are given.

    The lower triangles of its Gram matrix and of that of the cluster scores are added to.
    """
    cdef Accumulation job
    job.kind, job.alpha, job.first, job.last = kind, alpha, first, last
    job.n, job.p, job.ld = x.shape[0], x.shape[1], work.shape[1]
    job.x, job.slope, job.pearson = &x[0, 0], &evaluated[1, 0], &evaluated[2, 0]
    job.starts, job.work = &starts[0], &work[0, 0]
    job.gaps = address(gaps)
    job.factors = address(factors)
    job.factor_starts = NULL
    if factor_starts is not None:
        job.factor_starts = &factor_starts[0]
    job.gram = NULL if gram is None else &gram[0, 0]
    job.meat = NULL if meat is None else &meat[0, 0]
    job.whitened = NULL if whitened is None else &whitened[0, 0]
    with nogil:
        accumulate_clusters_at(level, &job)


cdef bint invert_factor(double* packed, Py_ssize_t n, double* spare) noexcept nogil:
    cdef Py_ssize_t i, j, t
    cdef double pivot, entry
    cdef double* row
    cdef double* earlier
    for i in range(n):
        # The earlier rows hold L^-1 already, so this row of L is their product with R's.
        row = packed + i * (i + 1) // 2
        for j in range(i):
            spare[j] = pg_dot(j + 1, packed + j * (j + 1) // 2, row)
        pivot = row[i] - pg_dot(i, spare, spare)
        if not pivot > 1e-12:
            return False
        pivot = 1.0 / sqrt(pivot)
        for j in range(i):
            earlier, entry, row[j] = packed + j * (j + 1) // 2, spare[j] * pivot, 0.0
            for t in range(j + 1):
                row[t] -= entry * earlier[t]
        row[i] = pivot
    return True


def invert_factors(double[::1] packed, const int64_t[::1] starts, const int64_t[::1] sizes,
                   Py_ssize_t first, Py_ssize_t last, double[::1] spare):
    """Replace correlation matrices, packed by lower rows, by L^-1; count those that have none."""
    cdef Py_ssize_t k, failed = 0
    with nogil:
        for k in range(first, last):
            failed += not invert_factor(&packed[starts[k]], sizes[k], &spare[0])
    return failed


def square_sums(const double[::1] values, const int64_t[::1] starts):
    """Return the sum of squares, the sum of each cluster's mean square, and the sum over pairs."""
    cdef Py_ssize_t k, t
    cdef double total, squares, all_squares = 0.0, mean_squares = 0.0, pairs = 0.0
    with nogil:
        for k in range(starts.shape[0] - 1):
            total = squares = 0.0
            for t in range(starts[k], starts[k + 1]):
                total += values[t]
                squares += values[t] * values[t]
            all_squares += squares
            mean_squares += squares / (starts[k + 1] - starts[k])
            pairs += total * total - squares
    return all_squares, mean_squares, pairs / 2


def lag_sums(const double[::1] values, const int64_t[::1] starts, const int64_t[::1] positions,
             double[:, ::1] out):
    """Add up, by lag from 1: products, each cluster's mean product, and clusters that have any.

    ``out`` has two more rows, which are scratch, and starts as zeros.
    """
    cdef Py_ssize_t k, t, u, lag, reach, most = out.shape[1]
    with nogil:
        for k in range(starts.shape[0] - 1):
            reach = 0
            for t in range(starts[k], starts[k + 1] - 1):
                for u in range(t + 1, starts[k + 1]):
                    lag = positions[u] - positions[t]
                    if lag > most:
                        break
                    reach = max(reach, lag)
                    out[3, lag - 1] += values[t] * values[u]
                    out[4, lag - 1] += 1.0
            for lag in range(reach):
                if out[4, lag] > 0.0:
                    out[0, lag] += out[3, lag]
                    out[1, lag] += out[3, lag] / out[4, lag]
                    out[2, lag] += 1.0
                    out[3, lag] = out[4, lag] = 0.0


def visit_sums(const double[::1] values, const int64_t[::1] starts, const int64_t[::1] positions,
               double[:, ::1] out):
    """Add each pair's product to the upper triangle of ``out``, at its two visits."""
    cdef Py_ssize_t k, t, u
    with nogil:
        for k in range(starts.shape[0] - 1):
            for t in range(starts[k], starts[k + 1] - 1):
                for u in range(t + 1, starts[k + 1]):
                    out[positions[t], positions[u]] += values[t] * values[u]


def ar1_sums(const double[::1] values, const double[::1] weights, const int64_t[::1] starts,
             const double[::1] gaps, double alpha, double[:, ::1] out):
    """Write three sums over each cluster's pairs: of rho' v v, rho' rho w w and rho'^2 w w.

    rho = alpha^lag is a product along the cluster, so recursions give them in linear time.
    """
    cdef const double* steps = address(gaps)
    cdef Py_ssize_t k, t
    cdef double q, dq, w, f0, f1, m0, m1, m2, products, fitted, curvature
    with nogil:
        for k in range(starts.shape[0] - 1):
            f0 = f1 = m0 = m1 = m2 = products = fitted = curvature = 0.0
            w = 1.0 if weights is None else weights[starts[k]]
            for t in range(starts[k] + 1, starts[k + 1]):
                q, dq = decay(alpha, steps, t), decay_slope(alpha, steps, t)
                f0, m0 = f0 + values[t - 1], m0 + w
                f0, f1 = q * f0, q * f1 + dq * f0
                m2 = q * (q * m2 + 2.0 * dq * m1) + dq * dq * m0
                m0, m1 = q * q * m0, q * (q * m1 + dq * m0)
                w = 1.0 if weights is None else weights[t]
                products += f1 * values[t]
                fitted += m1 * w
                curvature += m2 * w
            out[0, k], out[1, k], out[2, k] = products, fitted, curvature


def ar1_neighbours(const double[::1] values, const int64_t[::1] starts, const double[::1] gaps,
                   double alpha, double[::1] out):
    """Write, for each row, the sum over its cluster's other rows of rho' times their value."""
    cdef const double* steps = address(gaps)
    cdef Py_ssize_t k, t
    cdef double q, f0, f1
    with nogil:
        for k in range(starts.shape[0] - 1):
            f0 = f1 = out[starts[k]] = 0.0
            for t in range(starts[k] + 1, starts[k + 1]):
                q, f0 = decay(alpha, steps, t), f0 + values[t - 1]
                f0, f1 = q * f0, q * f1 + decay_slope(alpha, steps, t) * f0
                out[t] = f1
            f0 = f1 = 0.0
            for t in range(starts[k + 1] - 1, starts[k], -1):
                q, f0 = decay(alpha, steps, t), f0 + values[t]
                f0, f1 = q * f0, q * f1 + decay_slope(alpha, steps, t) * f0
                out[t - 1] += f1


def sort_by_code(const int64_t[::1] codes, const int64_t[::1] rows, int64_t[::1] places,
                 int64_t[::1] out):
    """Sort ``rows`` (all, if None) stably by code; ``places`` has each code's first place."""
    cdef Py_ssize_t i, row
    with nogil:
        for i in range(codes.shape[0]):
            row = i if rows is None else rows[i]
            out[places[codes[row]]] = row
            places[codes[row]] += 1
