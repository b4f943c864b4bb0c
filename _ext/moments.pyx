"""The sums of residual_sums.pxd, for the iteration that runs in Python."""

from libc.stdint cimport int64_t

from residual_sums cimport Decay, Neighbours, Squares, decay_of, neighbours_of, squares_of


def square_sums(const double[::1] values, const int64_t[::1] starts):
    """Return the sum of squares, the sum of each cluster's mean square, and the sum over pairs."""
    cdef Squares sums
    with nogil:
        sums = squares_of(&values[0], &starts[0], starts.shape[0] - 1)
    return sums.total, sums.cluster_means, sums.pairs


def neighbour_sums(const double[::1] values, const int64_t[::1] starts, const double[::1] gaps):
    """Return the sum of each cluster's mean product at lag 1, and how many clusters have one."""
    cdef Neighbours sums
    cdef const double* steps = NULL
    if gaps is not None:
        steps = &gaps[0]
    with nogil:
        sums = neighbours_of(&values[0], &starts[0], starts.shape[0] - 1, steps)
    return sums.cluster_means, sums.clusters


def decay_sums(const double[::1] values, const int64_t[::1] starts, double alpha,
               int64_t[::1] by_size):
    """Return the sums over pairs of rho' v v, rho' rho and rho'^2, where rho = alpha^lag.

    No cluster misses a visit. ``by_size`` is scratch, as long as the largest cluster.
    """
    cdef Decay sums
    with nogil:
        sums = decay_of(&values[0], &starts[0], starts.shape[0] - 1, by_size.shape[0], alpha,
                        &by_size[0])
    return sums.products, sums.fitted, sums.curvature
