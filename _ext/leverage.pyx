"""Each cluster's block of the hat matrix: powers of I - H, and the adjustment of CR2."""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from vector cimport pg_dot, pg_dots, pg_predict

cdef extern from "leverage.h" nogil:
    enum: PG_WIDTH, PG_HELD_STRIDE, PG_MOST_ROWS
    ctypedef struct pg_strided:
        double* at
        Py_ssize_t down, across
    ctypedef struct pg_batch:
        Py_ssize_t count, m, p, q, between_matrices
        const int64_t* rows
        pg_strided x, root, scale, residuals, sd, correlation, units
        double most
        double* traces
        double* white
        double* adjusted
        double* totals
        double* grams
        double* work
    void pg_adjust_at(int level, void* job)

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(series_rows)
    """
    void series_rows_at(int level, void* job)

cdef struct Series:
    Py_ssize_t count, p
    const int64_t* starts
    const double* dense
    const int64_t* entry_starts
    const int64_t* columns
    const double* values
    double power, most
    double* residuals
    double* scores
    double* traces
    double* bounds
    double* term
    double* along
    double* sparse_along


cdef inline double sparse_bound(const Series* job, Py_ssize_t begin, Py_ssize_t end,
                                double* trace) noexcept nogil:
    """Bound the sparse block's largest eigenvalue by Gershgorin's discs, and add to the trace."""
    cdef Py_ssize_t i, e
    cdef double whole, bound = 0.0
    for i in range(begin, end):
        whole = 0.0
        for e in range(job.entry_starts[i], job.entry_starts[i + 1]):
            whole += fabs(job.values[e])
            trace[0] += job.values[e] * job.values[e]
        for e in range(job.entry_starts[i], job.entry_starts[i + 1]):
            job.sparse_along[job.columns[e]] += fabs(job.values[e]) * whole
    for e in range(job.entry_starts[begin], job.entry_starts[end]):
        bound = max(bound, job.sparse_along[job.columns[e]])
        job.sparse_along[job.columns[e]] = 0.0
    return bound


cdef inline void sparse_hat(const Series* job, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Multiply the term by the sparse columns' share of the hat matrix."""
    cdef Py_ssize_t i, e
    for i in range(begin, end):
        for e in range(job.entry_starts[i], job.entry_starts[i + 1]):
            job.sparse_along[job.columns[e]] += job.values[e] * job.term[i - begin]
    for i in range(begin, end):
        job.term[i - begin] = 0.0
        for e in range(job.entry_starts[i], job.entry_starts[i + 1]):
            job.term[i - begin] += job.values[e] * job.sparse_along[job.columns[e]]
    for e in range(job.entry_starts[begin], job.entry_starts[end]):
        job.sparse_along[job.columns[e]] = 0.0


cdef void series_rows "series_rows"(void* data) noexcept nogil:
    cdef Series job = (<Series*>data)[0]
    cdef Py_ssize_t k, i, begin, m, order, p = job.p
    cdef double trace, bound, weight, left
    cdef const double* block
    cdef double* freed
    for k in range(job.count):
        begin, m = job.starts[k] - job.starts[0], job.starts[k + 1] - job.starts[k]
        block, freed = job.dense + begin * p, job.residuals + begin
        bound = trace = pg_dot(m * p, block, block)
        if job.values:
            bound += sparse_bound(&job, begin, begin + m, &trace)
        job.traces[k], job.bounds[k] = trace, bound
        for i in range(m):
            job.term[i] = freed[i]
        order, weight, left = 0, 1.0, bound if job.power and bound <= job.most else 0.0
        while left > 1e-16:  # That bounds the next term, as a share of the residuals.
            weight *= (order - job.power) / (order + 1)
            order, left = order + 1, left * bound
            pg_predict(p, m, block, p, job.term, NULL, job.along)
            if job.values:
                sparse_hat(&job, begin, begin + m)
            else:
                for i in range(m):
                    job.term[i] = 0.0
            pg_dots(p, job.along, block, p, m, job.term)
            for i in range(m):
                freed[i] += weight * job.term[i]
        pg_predict(p, m, block, p, freed, NULL, job.scores + k * p)


def series(int level, const double[:, ::1] dense, tuple sparse, const int64_t[::1] starts,
           double power, double most, double[::1] residuals, double[:, ::1] scores,
           double[::1] traces, double[::1] bounds, double[::1] work):
    """Multiply each cluster's residuals by (I - QQ')^power, for a power from -1 to 0.

    Q is ``dense`` beside any compressed rows, given as (starts, columns, values). ``scores`` gets
    the dense columns' products with the result. A cluster is left as it was if the bound on its
    eigenvalues is above ``most``. ``work`` has a zero for each row and each column.
    """
    cdef Series job
    cdef const int64_t[::1] entry_starts, columns
    cdef const double[::1] values
    job.count, job.p, job.starts = starts.shape[0] - 1, dense.shape[1], &starts[0]
    job.dense, job.values, job.power, job.most = &dense[0, 0], NULL, power, most
    if sparse is not None and len(sparse[2]):
        entry_starts, columns, values = sparse
        job.entry_starts, job.columns, job.values = &entry_starts[0], &columns[0], &values[0]
    job.residuals, job.scores = &residuals[0], &scores[0, 0]
    job.traces, job.bounds, job.term = &traces[0], &bounds[0], &work[0]
    job.along = job.term + dense.shape[0]
    job.sparse_along = job.along + job.p
    with nogil:
        series_rows_at(level, &job)


cdef pg_strided matrix(const double[:, :] array) noexcept:
    if array is None:
        return pg_strided(NULL, 0, 0)
    return pg_strided(<double*>&array[0, 0], array.strides[0] // 8, array.strides[1] // 8)


cdef pg_strided column(const double[:] array) noexcept:
    return pg_strided(<double*>&array[0], array.strides[0] // 8, 0)


def work_size(Py_ssize_t m, Py_ssize_t p, Py_ssize_t q):
    """Return the doubles that ``adjust`` needs for clusters of m rows."""
    cdef Py_ssize_t packs = (p + q) * p + m * (2 * p + 4 * m + 4) + 3 * q + p + 1
    return PG_WIDTH * packs + (q + 1) * p * PG_HELD_STRIDE + 8


def adjust(int level, const int64_t[:, ::1] rows, const double[:, :] x, const double[:, :] root,
           const double[:] scale, const double[:] residuals, const double[:] sd,
           const double[:, :, :] correlations, double most, double[::1] traces, double[::1] work,
           double[:, :, ::1] white=None, double[:, :, ::1] adjusted=None,
           const double[:, :] units=None, double[::1] totals=None, double[:, :, ::1] grams=None):
    """Adjust the clusters of one size, each a line of ``rows``, whose trace is at most ``most``.

    The design is ``x``, times any ``root``, with each row times its ``scale``. Either write the
    blocks of ``white`` and ``adjusted``, or add to ``totals`` and the lower triangles of ``grams``
    as ``bias_reduction.Sums`` describes.
    """
    if rows.shape[1] > PG_MOST_ROWS:
        raise ValueError("These clusters have too many rows for the kernel.")
    cdef pg_batch job
    job.count, job.m, job.p, job.rows = rows.shape[0], rows.shape[1], x.shape[1], &rows[0, 0]
    job.x, job.root, job.units = matrix(x), matrix(root), matrix(units)
    job.scale, job.residuals, job.sd = column(scale), column(residuals), column(sd)
    job.correlation, job.between_matrices = matrix(correlations[0]), correlations.strides[0] // 8
    job.most, job.traces, job.white, job.q = most, &traces[0], NULL, 0
    job.work = &work[0] + (-<Py_ssize_t>&work[0] & 63) // 8  # No pack then spans two cache lines.
    if white is not None:
        job.white, job.adjusted = &white[0, 0, 0], &adjusted[0, 0, 0]
    else:
        job.q, job.totals, job.grams = units.shape[0], &totals[0], &grams[0, 0, 0]
    with nogil:
        pg_adjust_at(level, &job)


def add_rows(const double[:, :] x, const double[:] scale, const int64_t[::1] clusters,
             double[:, ::1] out):
    """Add each row, times its scale, to its cluster's."""
    cdef Py_ssize_t i, j
    cdef double factor
    cdef double* total
    with nogil:
        for i in range(x.shape[0]):
            factor, total = scale[i], &out[clusters[i], 0]
            for j in range(x.shape[1]):
                total[j] += factor * x[i, j]
