# Cross products of compressed columns, summed as `algebra.bordered.Bordered` reads them.
#
# The sums are a row-major matrix. Its rows are the dense columns, the residual and the sparse
# columns. It has the lower triangle of the first `width` of those, and the others' rows in full.
# The others are a factor's, and meet only within a level: `band` diagonals of theirs follow.

cdef struct Sums:
    double* matrix
    double* diagonals
    Py_ssize_t leading, width, band


cdef inline Sums sums_at(double* start, Py_ssize_t leading, Py_ssize_t sparse, Py_ssize_t corner,
                         Py_ssize_t band) noexcept nogil:
    return Sums(start, start + (leading + sparse) * (leading + corner), leading, leading + corner,
                band)


cdef inline void add_row(const Sums* sums, double weight, const double* dense, Py_ssize_t ld,
                         Py_ssize_t count, const int* columns, const double* values,
                         double scale) noexcept nogil:
    """Add what a row's sparse entries, each times ``scale``, bring to its weighted square."""
    cdef Py_ssize_t e, k, high, low, leading = sums.leading, corner = sums.width - sums.leading
    cdef double value
    cdef double* row
    for e in range(count):
        value = values[e] * scale * weight
        row = sums.matrix + (leading + columns[e]) * sums.width
        for k in range(leading):
            row[k] += value * dense[k * ld]
        value *= scale
        for k in range(e + 1):
            high, low = max(columns[e], columns[k]), min(columns[e], columns[k])
            if low < corner:
                sums.matrix[(leading + high) * sums.width + leading + low] += value * values[k]
            elif sums.band:
                sums.diagonals[(high - corner) * sums.band + high - low] += value * values[k]
