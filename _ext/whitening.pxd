# Multiplication by L^-1, where R = LL' is a working correlation, for every kernel over clusters.
# A block holds the rows of whole clusters, column by column, ``ld`` apart.

from libc.math cimport pow, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

cdef extern from "vector.h" nogil:
    enum: PG_LANES
    void keep_scalar "PG_KEEP_SCALAR"()

cdef enum:
    KIND_INDEPENDENT, KIND_EXCHANGEABLE, KIND_AUTOREGRESSIVE, KIND_FACTORED, KIND_NESTED

cdef enum:
    STRIDE = 264  # A block and one cache line: columns then fall in different cache sets.

cdef struct Working:
    int kind
    double alpha
    const double* gaps
    const double* factors
    const int64_t* factor_starts
    const int64_t* starts
    Py_ssize_t ld

# Under a nested correlation, ``alpha`` is that within subclusters. ``factors`` has that between
# them, and then a Step for each. ``factor_starts`` has each row's subcluster, numbered in order of
# appearance, and then their count. nested.pyx explains the factorisation.
cdef struct Step:
    double size
    double gain  # The share of its mean's error by which the next prediction moves.
    double ratio  # What that error is multiplied by.


cdef inline Working working_of(int kind, double alpha, const double[::1] gaps,
                               const double[::1] factors, const int64_t[::1] factor_starts,
                               const int64_t[::1] starts, Py_ssize_t largest) noexcept:
    cdef Working made = Working(kind, alpha, NULL, NULL, NULL, &starts[0], column_stride(largest))
    if gaps is not None:
        made.gaps = &gaps[0]
    if factors is not None:
        made.factors = &factors[0]
    if factor_starts is not None:
        made.factor_starts = &factor_starts[0]
    return made


cdef inline bint is_banded(const Working* job) noexcept nogil:
    return job.kind == KIND_AUTOREGRESSIVE or job.kind == KIND_FACTORED


cdef inline bint is_uniform(const Working* job) noexcept nogil:
    """Tell whether clusters of one size have one correlation."""
    return not (job.gaps or job.factor_starts)


cdef inline Py_ssize_t most_bands(int kind, Py_ssize_t largest) noexcept nogil:
    return largest + 1 if kind == KIND_FACTORED else 2


cdef inline Py_ssize_t column_stride(Py_ssize_t largest) noexcept nogil:
    return max(<Py_ssize_t>STRIDE, (largest + 2 * PG_LANES - 1) // PG_LANES * PG_LANES)


cdef inline double decay(double alpha, const double* gaps, Py_ssize_t row) noexcept nogil:
    """The AR(1) correlation of a row with the one before it."""
    return alpha if gaps == NULL or gaps[row] == 1.0 else pow(alpha, gaps[row])


cdef inline Py_ssize_t fill_bands(const Working* job, Py_ssize_t first, Py_ssize_t last,
                                  double* bands) noexcept nogil:
    """Lay out a block's L^-1 by diagonals, which vectorises across clusters; count them."""
    cdef const int64_t* starts = job.starts
    cdef Py_ssize_t k, t, lag, count = 0, ld = job.ld
    cdef Py_ssize_t base = starts[first], n = starts[last] - base
    cdef double q, own
    cdef const double* entry
    if job.kind == KIND_AUTOREGRESSIVE:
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
    count += count % 2
    for lag in range(1, count):
        memset(bands + lag * ld, 0, n * sizeof(double))
    for k in range(first, last):
        entry = job.factors + (job.factor_starts[k] if job.factor_starts else 0)
        for t in range(starts[k] - base, starts[k + 1] - base):
            for lag in range(t - (starts[k] - base), -1, -1):
                bands[lag * ld + t] = entry[0]
                entry += 1
                keep_scalar()
    return count


cdef inline void apply_bands(Py_ssize_t n, Py_ssize_t count, const double* bands, Py_ssize_t ld,
                             const double* column, double* out) noexcept nogil:
    """Multiply by L^-1, two diagonals at a time. ``column`` is preceded by a zero."""
    cdef Py_ssize_t t, lag
    cdef const double* band
    for t in range(n):
        out[t] = bands[t] * column[t] + bands[ld + t] * column[t - 1]
    for lag in range(2, count, 2):
        band = bands + lag * ld + lag
        for t in range(n - lag):
            out[lag + t] += band[t] * column[t] + band[ld + t] * column[t - 1]


cdef inline void sum_clusters(const int64_t* starts, Py_ssize_t count, double* z, Py_ssize_t width,
                              Py_ssize_t ld, const double* shares, double* out) noexcept nogil:
    """Sum each column over each cluster; given ``shares``, take that much of it from each row.

    Four columns at once hide the latency of an addition, so up to three spare ones are used.
    """
    cdef Py_ssize_t j, k, t, begin, end
    cdef double s0, s1, s2, s3
    cdef double* at
    for j in range(0, width, 4):
        end = 0
        for k in range(count):
            begin, end = end, starts[k + 1] - starts[0]
            s0 = s1 = s2 = s3 = 0.0
            for t in range(begin, end):
                at = z + t
                s0, s1, s2, s3 = s0 + at[0], s1 + at[ld], s2 + at[2 * ld], s3 + at[3 * ld]
                keep_scalar()
            if shares == NULL:
                at = out + j * STRIDE + k
                at[0], at[STRIDE], at[2 * STRIDE], at[3 * STRIDE] = s0, s1, s2, s3
                continue
            s0, s1, s2, s3 = s0 * shares[k], s1 * shares[k], s2 * shares[k], s3 * shares[k]
            for t in range(begin, end):
                at = z + t
                at[0] -= s0
                at[ld] -= s1
                at[2 * ld] -= s2
                at[3 * ld] -= s3
                keep_scalar()
        z += 4 * ld


cdef inline void fill_shares(const Working* job, Py_ssize_t first, Py_ssize_t last,
                             double* shares) noexcept nogil:
    """An exchangeable cluster is whitened by taking a share of its sum from each row."""
    cdef Py_ssize_t k, size, previous = 0
    cdef double share = 0.0, rest = 1.0 - job.alpha
    for k in range(first, last):
        size = job.starts[k + 1] - job.starts[k]
        if size != previous:
            share, previous = (1.0 - sqrt(rest / (rest + size * job.alpha))) / size, size
        shares[k - first] = share


cdef inline const Step* steps_of(const Working* job) noexcept nogil:
    return <const Step*>(job.factors + 1)


cdef inline Py_ssize_t first_subcluster(const Working* job, Py_ssize_t cluster) noexcept nogil:
    return job.factor_starts[job.starts[cluster]]


cdef inline double* sum_subclusters(const Working* job, Py_ssize_t first, Py_ssize_t last,
                                    const double* column, double* spare) noexcept nogil:
    """Sum into ``spare``, and return it shifted so that the subclusters' numbers index it."""
    cdef const int64_t* codes = job.factor_starts + job.starts[first]
    cdef Py_ssize_t t, n = job.starts[last] - job.starts[first]
    memset(spare, 0, (codes[n] - codes[0]) * sizeof(double))
    spare -= codes[0]
    for t in range(n):
        spare[codes[t]] += column[t]
        keep_scalar()
    return spare


cdef inline void shift_subclusters(const Working* job, Py_ssize_t first, Py_ssize_t last,
                                   const double* shifts, double* column) noexcept nogil:
    cdef const int64_t* codes = job.factor_starts + job.starts[first]
    cdef Py_ssize_t t
    for t in range(job.starts[last] - job.starts[first]):
        column[t] += shifts[codes[t]]
        keep_scalar()


cdef inline void whiten_nested(const Working* job, Py_ssize_t first, Py_ssize_t last,
                               double* column, double* spare) noexcept nogil:
    """Replace each subcluster's mean by a multiple of its error of prediction."""
    cdef const Step* steps = steps_of(job)
    cdef double* sums = sum_subclusters(job, first, last, column, spare)
    cdef Py_ssize_t j, k
    cdef double mean, predicted
    for k in range(first, last):
        predicted = 0.0
        for j in range(first_subcluster(job, k), first_subcluster(job, k + 1)):
            mean = sums[j] / steps[j].size
            sums[j] = (mean - predicted) * steps[j].ratio - mean
            predicted += steps[j].gain * (mean - predicted)
    shift_subclusters(job, first, last, sums, column)


cdef inline void transpose_nested(const Working* job, Py_ssize_t first, Py_ssize_t last,
                                  double* column, double* spare) noexcept nogil:
    """Multiply by the transpose of what ``whiten_nested`` multiplies by."""
    cdef const Step* steps = steps_of(job)
    cdef double* sums = sum_subclusters(job, first, last, column, spare)
    cdef Py_ssize_t j, k
    cdef double error, later
    for k in range(first, last):
        later = 0.0
        for j in range(first_subcluster(job, k + 1) - 1, first_subcluster(job, k) - 1, -1):
            error = sums[j] * steps[j].ratio + steps[j].gain * later
            sums[j] = (error - sums[j]) / steps[j].size
            later -= error
    shift_subclusters(job, first, last, sums, column)


cdef inline double own_share(const Working* job) noexcept nogil:
    """The number by which a block is multiplied as it is filled, before ``whiten``."""
    if job.kind == KIND_EXCHANGEABLE or job.kind == KIND_NESTED:
        return 1.0 / sqrt(1.0 - job.alpha)
    return 1.0


cdef inline Py_ssize_t lay_out(const Working* job, Py_ssize_t first, Py_ssize_t last,
                               double* bands) noexcept nogil:
    """Prepare ``most_bands`` columns for ``whiten``, and return the count that it takes."""
    if job.kind == KIND_EXCHANGEABLE:
        fill_shares(job, first, last, bands)
    elif is_banded(job):
        return fill_bands(job, first, last, bands)
    return 0


cdef inline void whiten(const Working* job, Py_ssize_t first, Py_ssize_t last, Py_ssize_t count,
                        const double* bands, double* z, Py_ssize_t width,
                        double* spare) noexcept nogil:
    """Whiten a block in place. It has three spare columns, and ``spare`` is preceded by a zero."""
    cdef Py_ssize_t j, n = job.starts[last] - job.starts[first]
    if job.kind == KIND_EXCHANGEABLE:
        sum_clusters(job.starts + first, last - first, z, width, job.ld, bands, NULL)
    elif job.kind == KIND_NESTED:
        for j in range(width):
            whiten_nested(job, first, last, z + j * job.ld, spare)
    elif job.kind != KIND_INDEPENDENT:
        for j in range(width):
            memcpy(spare, z + j * job.ld, n * sizeof(double))
            apply_bands(n, count, bands, job.ld, spare, z + j * job.ld)
