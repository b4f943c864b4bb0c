# Normal equations of a few columns, where a call of LAPACK costs more than the arithmetic.

from libc.math cimport INFINITY, sqrt


cdef inline double solve_small(Py_ssize_t p, const double* gram, double* root, double* step,
                               double* fall) noexcept nogil:
    """Solve from the row-major lower triangle of the Gram matrix of p columns and a residual.

    The upper triangle of the column-major ``root`` gets the inverse of the Cholesky factor, and
    ``fall`` the fall in the residual sum of squares. Returns the sum of the uncentred variance
    inflation factors, which is infinite if the matrix is not positive definite.
    """
    cdef Py_ssize_t i, j, t
    cdef double pivot, entry, inflation = 0.0
    cdef const double* row
    cdef double* column
    for j in range(p):
        row, column = gram + j * (p + 1), root + j * p
        pivot = row[j]
        for i in range(j):  # The earlier columns are inverted, so they give this one of the factor.
            entry, column[i] = 0.0, 0.0
            for t in range(i + 1):
                entry += root[i * p + t] * row[t]
            for t in range(i + 1):
                column[t] -= entry * root[i * p + t]
            pivot -= entry * entry
        if not pivot > 0.0:
            return INFINITY
        column[j], pivot = 1.0, 1.0 / sqrt(pivot)
        for i in range(j + 1):
            column[i] *= pivot
            inflation += column[i] * column[i] * gram[i * (p + 2)]
    fall[0] = 0.0
    for j in range(p):
        column, entry, step[j] = root + j * p, 0.0, 0.0
        for i in range(j + 1):
            entry += column[i] * gram[p * (p + 1) + i]
        for i in range(j + 1):
            step[i] += column[i] * entry
        fall[0] += entry * entry
    return inflation
