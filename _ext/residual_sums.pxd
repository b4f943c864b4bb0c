# The sums of Pearson residuals from which the scale and the simple correlations are estimated.

from libc.stdint cimport int64_t
from libc.string cimport memset

from whitening cimport keep_scalar

cdef struct Squares:
    double total, cluster_means, pairs

cdef struct Neighbours:
    double cluster_means, clusters

cdef struct Decay:
    double products, fitted, curvature


cdef inline Squares squares_of(const double* values, const int64_t* starts,
                               Py_ssize_t count) noexcept nogil:
    """The sum of squares, the sum of each cluster's mean square, and the sum over pairs."""
    cdef Py_ssize_t k, t
    cdef double total, squares, all_squares = 0.0, means = 0.0, pairs = 0.0
    for k in range(count):
        total = squares = 0.0
        for t in range(starts[k], starts[k + 1]):
            total += values[t]
            squares += values[t] * values[t]
            keep_scalar()
        all_squares += squares
        means += squares / (starts[k + 1] - starts[k])
        pairs += total * total - squares
    return Squares(all_squares, means, pairs / 2)


cdef inline Neighbours neighbours_of(const double* values, const int64_t* starts, Py_ssize_t count,
                                     const double* gaps) noexcept nogil:
    """The sum of each cluster's mean product at lag 1, and how many clusters have that lag."""
    cdef Py_ssize_t k, t, pairs, clusters = 0
    cdef double products, means = 0.0
    for k in range(count):
        products, pairs = 0.0, 0
        for t in range(starts[k] + 1, starts[k + 1]):
            if gaps == NULL or gaps[t] == 1.0:
                products += values[t - 1] * values[t]
                pairs += 1
            keep_scalar()
        if pairs:
            means += products / pairs
            clusters += 1
    return Neighbours(means, clusters)


cdef inline Decay decay_of(const double* values, const int64_t* starts, Py_ssize_t count,
                           Py_ssize_t largest, double alpha, int64_t* by_size) noexcept nogil:
    """Sum rho' v v, rho' rho and rho'^2 over pairs, for rho = alpha^lag and no missed visits.

    The last two depend on a cluster's size alone. ``by_size`` is scratch for ``largest`` counts.
    """
    cdef Py_ssize_t k, t
    cdef double level, slope, own, m0 = 0.0, m1 = 0.0, m2 = 0.0, fitted = 0.0, curvature = 0.0
    cdef Decay sums = Decay(0.0, 0.0, 0.0)
    memset(by_size, 0, largest * sizeof(int64_t))
    for k in range(count):
        level = slope = own = 0.0
        for t in range(starts[k] + 1, starts[k + 1]):
            level = alpha * level + values[t - 1]
            slope = alpha * slope + level
            own += slope * values[t]
            keep_scalar()
        sums.products += own
        by_size[starts[k + 1] - starts[k] - 1] += 1
    for t in range(1, largest):
        m0 += 1.0
        m2 = alpha * (alpha * m2 + 2.0 * m1) + m0
        m0, m1 = alpha * alpha * m0, alpha * (alpha * m1 + m0)
        fitted, curvature = fitted + m1, curvature + m2
        sums.fitted += by_size[t] * fitted
        sums.curvature += by_size[t] * curvature
    return sums
