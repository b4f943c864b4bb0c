"""The nested correlation: a within subclusters, and b between those of one cluster.

Contrasts within a subcluster have the variance 1 - a. The subclusters' means share a term of
variance b, so each is predicted from those before it, as in a Kalman filter. That is their Cholesky
factorisation, and so holds for negative values too. Cluster k has the subclusters ``firsts[k]`` up
to ``firsts[k + 1]``.
"""

from libc.math cimport log, sqrt
from libc.stdint cimport int64_t

from whitening cimport KIND_NESTED, Step, Working, transpose_nested, whiten_nested, working_of


def factor(double a, double b, const double[::1] sizes, const int64_t[::1] firsts, double least,
           double[::1] factors):
    """Write the ``factors`` of whitening.pxd. Count the clusters that have a pivot below ``least``."""
    cdef Py_ssize_t j, k, failed = 0
    cdef double shared, own, pivot
    cdef Step* steps = <Step*>&factors[1]
    factors[0] = b
    with nogil:
        for k in range(firsts.shape[0] - 1):
            shared = b
            for j in range(firsts[k], firsts[k + 1]):
                own = 1.0 - a + (a - b) * sizes[j]
                pivot = own + shared * sizes[j]
                if not pivot > least:
                    failed += 1
                    break
                steps[j] = Step(sizes[j], shared * sizes[j] / pivot, sqrt((1.0 - a) / pivot))
                shared *= own / pivot
    return failed


def whiten(double a, const double[::1] factors, const int64_t[::1] codes, const int64_t[::1] starts,
           bint transposed, double[::1, :] columns, double[::1] spare):
    """Multiply by sqrt(1 - a) L^-1, or by its transpose. ``spare`` has a cell for each subcluster."""
    cdef Working job = working_of(KIND_NESTED, a, None, factors, codes, starts, 0)
    cdef Py_ssize_t j
    with nogil:
        for j in range(columns.shape[1]):
            if transposed:
                transpose_nested(&job, 0, starts.shape[0] - 1, &columns[0, j], &spare[0])
            else:
                whiten_nested(&job, 0, starts.shape[0] - 1, &columns[0, j], &spare[0])


cdef struct Jet:  # A value, with its first and second derivatives in a and b.
    double v, a, b, aa, ab, bb


cdef inline Jet line(double v, double a, double b) noexcept nogil:
    return Jet(v, a, b, 0.0, 0.0, 0.0)


cdef inline Jet plus(Jet x, double by, Jet y) noexcept nogil:
    return Jet(x.v + by * y.v, x.a + by * y.a, x.b + by * y.b, x.aa + by * y.aa, x.ab + by * y.ab,
               x.bb + by * y.bb)


cdef inline Jet times(Jet x, Jet y) noexcept nogil:
    return Jet(x.v * y.v, x.a * y.v + x.v * y.a, x.b * y.v + x.v * y.b,
               x.aa * y.v + 2.0 * x.a * y.a + x.v * y.aa,
               x.ab * y.v + x.a * y.b + x.b * y.a + x.v * y.ab,
               x.bb * y.v + 2.0 * x.b * y.b + x.v * y.bb)


cdef inline Jet chain(Jet x, double value, double slope, double bend) noexcept nogil:
    """Apply a function that has this value and these two derivatives at x."""
    return Jet(value, slope * x.a, slope * x.b, slope * x.aa + bend * x.a * x.a,
               slope * x.ab + bend * x.a * x.b, slope * x.bb + bend * x.b * x.b)


cdef inline Jet inverse(Jet x) noexcept nogil:
    cdef double r = 1.0 / x.v
    return chain(x, r, -r * r, 2.0 * r * r * r)


def gaussian_terms(double a, double b, const double[::1] sizes, const int64_t[::1] firsts,
                   const double[::1] means, const double[::1] contrasts, const double[::1] added,
                   double variance, double[:, :, ::1] out):
    """Write the six cells of a Jet for log det R and for e'R^-1 e. Return the least pivot.

    ``contrasts`` has each cluster's squares about its subclusters' ``means``. A share ``added`` of
    each cluster joins it, with uncorrelated residuals of that ``variance``. ``out`` starts as zeros,
    and has a line for each cluster or one for all.
    """
    cdef Py_ssize_t j, k
    cdef double m, extra, noise, least = 1.0 - a, log_rest = log(1.0 - a)
    cdef Jet zero = line(0.0, 0.0, 0.0), rest = line(1.0 - a, -1.0, 0.0), per_rest = inverse(rest)
    cdef Jet shared, own, pivot, per, gain, kept, predicted, spread, error, square, log_det, squares
    cdef Jet* sums
    with nogil:
        for k in range(firsts.shape[0] - 1):
            shared, extra, noise = line(b, 0.0, 1.0), 0.0, added[k] * variance
            predicted = spread = log_det = squares = zero
            for j in range(firsts[k], firsts[k + 1]):
                m = sizes[j]
                own = line(1.0 - a + (a - b) * m, m - 1.0, -m)
                pivot = plus(own, m, shared)
                least = min(least, pivot.v)
                if not least > 0.0:
                    break
                per = inverse(pivot)
                gain, kept = plus(zero, m, times(shared, per)), times(own, per)
                error = plus(line(means[j], 0.0, 0.0), -1.0, predicted)
                square = times(error, error)
                if noise:  # ``spread`` is the variance of the added residuals' prediction.
                    square = plus(square, 1.0, plus(line(noise / m, 0.0, 0.0), 1.0, spread))
                    spread = plus(times(times(kept, kept), spread), noise / m, times(gain, gain))
                squares = plus(squares, m, times(square, per))
                log_det = plus(log_det, 1.0, chain(pivot, log(pivot.v), per.v, -per.v * per.v))
                predicted, shared = plus(predicted, 1.0, times(gain, error)), times(shared, kept)
                extra += m - 1.0
            log_det = plus(log_det, extra, chain(rest, log_rest, per_rest.v, -per_rest.a))
            sums = <Jet*>&out[k if out.shape[0] > 1 else 0, 0, 0]
            sums[0] = plus(sums[0], 1.0 + added[k], log_det)
            sums[1] = plus(sums[1], 1.0, plus(squares, contrasts[k] + noise * extra, per_rest))
    return least
