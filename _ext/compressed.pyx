"""The cluster loops of a GEE whose design has columns compressed by rows.

Whitening would fill a cluster's rows with each other's entries. So an exchangeable R^-1 is taken as
a diagonal less the square of the cluster's sum, a nested one likewise with its subclusters' sums,
and any other L^-1 a row at a time.
"""

from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from sparse_rows cimport Sums, add_row, sums_at
from vector cimport PG_BLOCK
from whitening cimport (
    KIND_EXCHANGEABLE, KIND_INDEPENDENT, KIND_NESTED, STRIDE, Step, Working, first_subcluster,
    is_banded, is_uniform, keep_scalar, lay_out, most_bands, own_share, steps_of, sum_clusters,
    transpose_nested, whiten, working_of,
)

cdef extern from "irls.h" nogil:
    enum: PG_LANES, PG_SPARE_COLUMNS
    void pg_block_gram(int level, Py_ssize_t n, Py_ssize_t width, const double* block,
                       Py_ssize_t ld, const double* coming, Py_ssize_t ldx, double* out,
                       Py_ssize_t ldo)

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(sum_blocks)
    """
    void sum_blocks_at(int level, void* job)

cdef struct Entries:  # A sparse row in the making. `slots` has each column's place in it.
    Py_ssize_t count
    int* columns
    int* slots
    double* values

cdef struct Job:
    Working working
    int level
    bint alike
    Py_ssize_t n, dense, first, last
    const double* x
    const int64_t* row_starts
    const int* columns
    const double* values
    const double* slope
    const double* pearson
    Sums gram, meat
    Entries entries
    double* z
    double* totals
    double* spare
    double* solved
    double* bands


cdef inline void gather(Job* job, Py_ssize_t row, double scale) noexcept nogil:
    """Add a multiple of a row's sparse entries to those in the making."""
    cdef Entries* made = &job.entries
    cdef int64_t e
    cdef int column, slot
    for e in range(job.row_starts[row], job.row_starts[row + 1]):
        column = job.columns[e]
        slot = made.slots[column]
        if slot < made.count and made.columns[slot] == column:
            made.values[slot] += scale * job.values[e]
        else:
            made.slots[column], made.columns[made.count] = made.count, column
            made.values[made.count] = scale * job.values[e]
            made.count += 1


cdef inline void add_entries(Job* job, const Sums* sums, double weight, const double* dense,
                             Py_ssize_t ld) noexcept nogil:
    cdef Entries* made = &job.entries
    add_row(sums, weight, dense, ld, made.count, made.columns, made.values, 1.0)
    made.count = 0


cdef inline Py_ssize_t block_end(const Job* job, Py_ssize_t first) noexcept nogil:
    cdef const int64_t* starts = job.working.starts
    cdef Py_ssize_t last = first + 1
    while last < job.last and starts[last + 1] - starts[first] <= PG_BLOCK:
        last += 1
    return last


cdef inline void finish_solving(const Job* job, Py_ssize_t first, Py_ssize_t last,
                                Py_ssize_t count, const double* whitened) noexcept nogil:
    """Multiply a whitened column by the transpose of L^-1, into ``solved``."""
    cdef const int64_t* starts = job.working.starts
    cdef Py_ssize_t k, t, lag, base = starts[first], n = starts[last] - base
    cdef double total, own = own_share(&job.working)
    cdef const double* band
    cdef double* out = job.solved
    if job.working.kind == KIND_INDEPENDENT:
        memcpy(out, whitened, n * sizeof(double))
    elif job.working.kind == KIND_EXCHANGEABLE:
        for k in range(first, last):
            total = 0.0
            for t in range(starts[k] - base, starts[k + 1] - base):
                total += whitened[t]
                keep_scalar()
            total *= job.bands[k - first]
            for t in range(starts[k] - base, starts[k + 1] - base):
                out[t] = (whitened[t] - total) * own
                keep_scalar()
    elif job.working.kind == KIND_NESTED:
        for t in range(n):
            out[t] = whitened[t] * own
        transpose_nested(&job.working, first, last, out, job.spare)
    else:
        memset(out, 0, n * sizeof(double))
        for lag in range(count):
            band = job.bands + lag * job.working.ld + lag
            for t in range(n - lag):
                out[t] += band[t] * whitened[lag + t]


cdef inline void add_dense(const Job* job, Py_ssize_t n, double* z, Py_ssize_t ld,
                           const double* coming, const Sums* sums) noexcept nogil:
    cdef Py_ssize_t j, row = 0
    for j in range(sums.leading):
        memset(z + j * ld + n, 0, PG_LANES * sizeof(double))
    while row < n:
        pg_block_gram(job.level, min(<Py_ssize_t>PG_BLOCK, n - row), sums.leading, z + row, ld,
                      coming if coming else z, job.n if coming else 0, sums.matrix, sums.width)
        row += PG_BLOCK


cdef void gather_subcluster(Job* job, Py_ssize_t base, int64_t row, const int64_t* following,
                            double scale) noexcept nogil:
    """Add a multiple of a list of a block's rows to the entries, and to the first of ``totals``."""
    cdef Py_ssize_t j
    cdef double own = scale * own_share(&job.working)
    while row >= 0:
        gather(job, base + row, job.slope[base + row] * own)
        for j in range(job.dense + 1):
            job.totals[j * STRIDE] += scale * job.z[j * job.working.ld + row]
        row = following[row]


cdef void add_gathered(Job* job, double weight) noexcept nogil:
    add_entries(job, &job.gram, weight, job.totals, STRIDE)
    clear_total(job)


cdef inline void clear_total(Job* job) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(job.dense + 1):
        job.totals[j * STRIDE] = 0.0


cdef void add_subclusters(Job* job, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Add what a nested R^-1 has beyond its diagonal.

    Woodbury's identity divides by each subcluster's ``own`` variance. That of the largest may be
    zero in a definite matrix, so it enters last, by its error of prediction from the others.
    """
    cdef const Working* working = &job.working
    cdef Py_ssize_t j, k, t, big, begin, end, base = working.starts[first]
    cdef const int64_t* codes = working.factor_starts + base
    cdef const Step* steps = steps_of(working)
    cdef int64_t* following = <int64_t*>job.bands  # Each subcluster's rows form a linked list.
    cdef int64_t* heads = following + working.ld - codes[0]
    cdef double rest = 1.0 - working.alpha, between = working.factors[0]
    cdef double own, shared, size, precision, excess = working.alpha - between
    for j in range(codes[0], first_subcluster(working, last)):
        heads[j] = -1
    for t in range(working.starts[last] - base - 1, -1, -1):
        following[t] = heads[codes[t]]
        heads[codes[t]] = t
    clear_total(job)
    for k in range(first, last):
        begin, end = first_subcluster(working, k), first_subcluster(working, k + 1)
        big, precision = begin, 0.0
        for j in range(begin, end):
            big = j if steps[j].size > steps[big].size else big
        for j in range(begin, end):
            own = rest + excess * steps[j].size
            gather_subcluster(job, base, heads[j], following, 1.0)
            add_gathered(job, -1.0 / steps[j].size if j == big else -excess / own)
            precision += 0.0 if j == big else steps[j].size / own
        shared, size = between / (1.0 + between * precision), steps[big].size
        for t in range(2):
            for j in range(begin, end):
                if j != big:
                    own = rest + excess * steps[j].size
                    gather_subcluster(job, base, heads[j], following, (shared if t else 1.0) / own)
            if t:
                gather_subcluster(job, base, heads[big], following, -1.0 / size)
            add_gathered(job, rest * (size / (rest + (excess + shared) * size) if t else -shared))


cdef inline void add_unwhitened(Job* job, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Add the sparse products under an exchangeable or nested correlation, or under none."""
    cdef const int64_t* starts = job.working.starts
    cdef Py_ssize_t k, t, e, base = starts[first], ld = job.working.ld
    cdef double own = own_share(&job.working), alpha = job.working.alpha
    for t in range(base, starts[last]):
        e = job.row_starts[t]
        add_row(&job.gram, 1.0, job.z + t - base, ld, job.row_starts[t + 1] - e, job.columns + e,
                job.values + e, job.slope[t] * own)
    if job.working.kind == KIND_NESTED:
        add_subclusters(job, first, last)
    if job.working.kind != KIND_EXCHANGEABLE:
        return
    sum_clusters(starts + first, last - first, job.z, job.dense + 1, ld, NULL, job.totals)
    for k in range(first, last):
        for t in range(starts[k], starts[k + 1]):
            gather(job, t, job.slope[t] * own)
        add_entries(job, &job.gram, -alpha / (1.0 + (starts[k + 1] - starts[k] - 1) * alpha),
                    job.totals + k - first, STRIDE)


cdef inline void add_whitened(Job* job, Py_ssize_t first, Py_ssize_t last,
                              Py_ssize_t count) noexcept nogil:
    cdef const int64_t* starts = job.working.starts
    cdef Py_ssize_t k, t, lag, base = starts[first], ld = job.working.ld
    for k in range(first, last):
        for t in range(starts[k], starts[k + 1]):
            for lag in range(min(count, t - starts[k] + 1)):
                gather(job, t - lag, job.bands[lag * ld + t - base] * job.slope[t - lag])
            add_entries(job, &job.gram, 1.0, job.z + t - base, ld)


cdef inline void add_scores(Job* job, Py_ssize_t first, Py_ssize_t last,
                            Py_ssize_t count) noexcept nogil:
    cdef const int64_t* starts = job.working.starts
    cdef Py_ssize_t j, k, t, base = starts[first], ld = job.working.ld
    cdef const double* residual = job.z + job.dense * ld
    cdef double* column
    finish_solving(job, first, last, count, residual)
    for j in range(job.dense + 1):
        column = job.z + j * ld
        for t in range(starts[last] - base):
            column[t] *= residual[t]
    sum_clusters(starts + first, last - first, job.z, job.dense + 1, ld, NULL, job.totals)
    for k in range(first, last):
        for t in range(starts[k], starts[k + 1]):
            gather(job, t, job.slope[t] * job.solved[t - base])
        add_entries(job, &job.meat, 1.0, job.totals + k - first, STRIDE)
    add_dense(job, last - first, job.totals, STRIDE, NULL, &job.meat)


cdef void sum_blocks "sum_blocks"(void* data) noexcept nogil:
    cdef Job* job = <Job*>data
    cdef Py_ssize_t j, t, n, base, last, count = 0, first = job.first, ld = job.working.ld
    cdef double own = own_share(&job.working)
    cdef double* column
    cdef const double* x
    cdef const double* by
    while first < job.last:
        last, base = block_end(job, first), job.working.starts[first]
        n, by = job.working.starts[last] - base, job.slope + base
        if first == job.first or not job.alike:
            count = lay_out(&job.working, first, last, job.bands)
        for j in range(job.dense):
            column, x = job.z + j * ld, job.x + j * job.n + base
            for t in range(n):
                column[t] = x[t] * by[t] * own
        column, x = job.z + job.dense * ld, job.pearson + base
        for t in range(n):
            column[t] = x[t] * own
        if job.gram.matrix and not is_banded(&job.working):
            add_unwhitened(job, first, last)
        whiten(&job.working, first, last, count, job.bands, job.z, job.dense + 1, job.spare)
        if job.gram.matrix:
            if is_banded(&job.working):
                add_whitened(job, first, last, count)
            add_dense(job, n, job.z, ld, job.x + base + n, &job.gram)
        if job.meat.matrix:
            add_scores(job, first, last, count)
        first = last


cdef class Clustered:
    """A compressed design with its slopes, under one working correlation.

    ``sparse`` is ``(row_starts, columns, values, number of columns)``.
    """

    cdef Job job
    cdef Py_ssize_t sparse, largest
    cdef tuple arrays  # Keeps alive what the job points to.

    def __init__(self, int level, int kind, double alpha, const double[::1] gaps,
                 const double[::1] factors, const int64_t[::1] factor_starts,
                 const double[::1, :] x, tuple sparse, const double[::1] slope,
                 const double[::1] pearson, const int64_t[::1] starts, Py_ssize_t largest):
        cdef const int64_t[::1] row_starts = sparse[0]
        cdef const int[::1] columns = sparse[1]
        cdef const double[::1] values = sparse[2]
        cdef Py_ssize_t n = row_starts.shape[0] - 1, count = starts.shape[0] - 1
        if not n == x.shape[0] == slope.shape[0] == pearson.shape[0] == starts[count]:
            raise ValueError("Every array needs one value for each row.")
        self.arrays = (gaps, factors, factor_starts, x, sparse, slope, pearson, starts)
        self.sparse, self.largest = sparse[3], largest
        self.job.working = working_of(kind, alpha, gaps, factors, factor_starts, starts, largest)
        self.job.alike = n == count * largest and is_uniform(&self.job.working)
        self.job.level, self.job.n, self.job.dense, self.job.x = level, n, x.shape[1], &x[0, 0]
        self.job.row_starts, self.job.columns = &row_starts[0], &columns[0]
        self.job.values, self.job.slope, self.job.pearson = &values[0], &slope[0], &pearson[0]

    cdef void* prepare(self, Job* job, Py_ssize_t first, Py_ssize_t last) except NULL:
        cdef Py_ssize_t ld = self.job.working.ld, width = self.job.dense + 1 + PG_SPARE_COLUMNS
        cdef Py_ssize_t bands = most_bands(self.job.working.kind, self.largest)
        cdef Py_ssize_t cells = width * (ld + STRIDE) + (bands + 2) * ld + 2 * PG_LANES
        cdef double* memory = <double*>calloc(cells + 2 * self.sparse, sizeof(double))
        if memory == NULL:
            raise MemoryError()
        job[0] = self.job
        job.first, job.last = first, last
        job.z = memory + (-(<size_t>memory // sizeof(double)) % PG_LANES)
        job.totals = job.z + width * ld
        job.spare = job.totals + width * STRIDE + PG_LANES
        job.solved, job.bands = job.spare + ld, job.spare + 2 * ld
        job.entries.values = memory + cells
        job.entries.columns = <int*>(job.entries.values + self.sparse)
        job.entries.slots = job.entries.columns + self.sparse
        return memory

    def accumulate(self, Py_ssize_t first, Py_ssize_t last, Py_ssize_t corner, Py_ssize_t band,
                   double[::1] gram, double[::1] meat):
        """Add some clusters to those of the two sums that are given; see sparse_rows.pxd.

        With a ``band``, no cluster may lie in two levels, unless the rows are independent and
        there is no meat. Without one, the products among the factor's columns are left out.
        """
        cdef Job job
        cdef void* memory = self.prepare(&job, first, last)
        if gram is not None:
            job.gram = sums_at(&gram[0], job.dense + 1, self.sparse, corner, band)
        if meat is not None:
            job.meat = sums_at(&meat[0], job.dense + 1, self.sparse, corner, band)
        with nogil:
            sum_blocks_at(job.level, &job)
            free(memory)

    def multiply(self, Py_ssize_t first, Py_ssize_t last, const double[::1] vector,
                 double[::1] out, double[::1] rows):
        """Add to ``out`` the information of the sparse columns times ``vector``.

        Without a vector, write the slopes times R^-1 of the residuals to ``rows`` instead.
        """
        cdef Job job
        cdef void* memory = self.prepare(&job, first, last)
        cdef Py_ssize_t t, n, base, count = 0
        cdef int64_t e
        cdef double value, own = own_share(&job.working)
        cdef bint has_vector = vector is not None
        with nogil:
            while first < job.last:
                last, base = block_end(&job, first), job.working.starts[first]
                n = job.working.starts[last] - base
                if first == job.first or not job.alike:
                    count = lay_out(&job.working, first, last, job.bands)
                for t in range(base, base + n):
                    value = 0.0 if has_vector else job.pearson[t]
                    for e in range(job.row_starts[t], job.row_starts[t + has_vector]):
                        value += job.values[e] * vector[job.columns[e]] * job.slope[t]
                        keep_scalar()
                    job.z[t - base] = value * own
                whiten(&job.working, first, last, count, job.bands, job.z, 1, job.spare)
                finish_solving(&job, first, last, count, job.z)
                for t in range(base, base + n):
                    value = job.solved[t - base] * job.slope[t]
                    if not has_vector:
                        rows[t] = value
                    for e in range(job.row_starts[t], job.row_starts[t + has_vector]):
                        out[job.columns[e]] += job.values[e] * value
                        keep_scalar()
                first = last
            free(memory)


def spans_levels(const int64_t[::1] row_starts, const int[::1] columns, const int64_t[::1] levels,
                 const int64_t[::1] starts):
    """Tell whether some cluster has entries in two levels. A column of no level has -1."""
    cdef Py_ssize_t k
    cdef int64_t e, level, seen
    cdef bint found = False
    with nogil:
        for k in range(starts.shape[0] - 1):
            seen = -1
            for e in range(row_starts[starts[k]], row_starts[starts[k + 1]]):
                level = levels[columns[e]]
                found |= level >= 0 and seen >= 0 and level != seen
                seen = max(seen, level)
            if found:
                break
    return found
