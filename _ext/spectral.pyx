"""The Gaussian pseudo-likelihood of the exchangeable and AR(1) correlations.

Their matrices have eigenvectors that do not depend on the parameter, so the residuals reduce to
their sums of squares in a few eigenspaces. A space has the eigenvalue 1 + sign * value^gap.
"""

from libc.math cimport INFINITY, log, pow
from libc.stdint cimport int64_t

cdef struct Height:
    double objective, slope, observed, expected, least


def pool_exchangeable(
    const double[::1] e, const int64_t[::1] starts, const int64_t[::1] group, double[:, ::1] sums
):
    """Add the squares of each cluster's mean, and of its contrasts, to its group's column."""
    cdef Py_ssize_t k, i, size
    cdef double mean, squares
    with nogil:
        for k in range(starts.shape[0] - 1):
            size, mean, squares = starts[k + 1] - starts[k], 0, 0
            for i in range(starts[k], starts[k + 1]):
                mean += e[i]
            mean /= size
            for i in range(starts[k], starts[k + 1]):
                squares += (e[i] - mean) * (e[i] - mean)
            sums[0, group[k]] += size * mean * mean
            sums[1, group[k]] += squares


def pool_ar1(
    const double[::1] e, const int64_t[::1] starts, const int64_t[::1] group, double[:, ::1] sums
):
    """Add the squares of each row's sum with the one before, and of their difference, to its
    group's column. The third row takes out the square of that earlier row."""
    cdef Py_ssize_t k, i
    cdef double before
    with nogil:
        for k in range(starts.shape[0] - 1):
            before = 0
            for i in range(starts[k], starts[k + 1]):
                sums[0, group[i]] += 0.5 * (e[i] + before) * (e[i] + before)
                sums[1, group[i]] += 0.5 * (e[i] - before) * (e[i] - before)
                sums[2, group[i]] -= before * before
                before = e[i]


cdef Height _height(
    const double[:, ::1] counts, const double[:, ::1] sums, const double[:, ::1] signs,
    const double[::1] gaps, double n, double value, double lowest,
) noexcept nogil:
    cdef Height found = Height(INFINITY, 0, 0, 0, 1)
    cdef double log_det = 0, squares = 0, of_log_det = 0, of_squares = 0, information = 0, bend = 0
    cdef double power, eigenvalue, rate, share
    cdef Py_ssize_t i, j
    if not lowest < value < 1:
        return found
    for j in range(gaps.shape[0]):
        power = 1 if gaps[j] == 1 else pow(value, gaps[j] - 1)
        for i in range(counts.shape[0]):
            eigenvalue = 1 + signs[i, j] * value * power
            if not eigenvalue > 1e-11:
                return found
            found.least = min(found.least, eigenvalue)
            rate, share = signs[i, j] * gaps[j] * power / eigenvalue, sums[i, j] / eigenvalue
            log_det += counts[i, j] * log(eigenvalue)
            squares += share
            of_log_det += counts[i, j] * rate
            of_squares -= share * rate
            information += counts[i, j] * rate * rate
            bend += 2 * share * rate * rate
    if squares > 0:
        of_squares /= squares
        found.objective = log_det + n * log(squares)
        found.slope = of_log_det + n * of_squares
        found.observed = n * (bend / squares - of_squares * of_squares) - information
        found.expected = information - of_log_det * of_log_det / n
    return found


def climb(
    const double[:, ::1] counts, const double[:, ::1] sums, const double[:, ::1] signs,
    const double[::1] gaps, double n, double value, double lowest, double collapsed,
):
    """Return the nearest peak, by Newton's method; NaN if an eigenvalue falls to ``collapsed``."""
    cdef Height here = _height(counts, sums, signs, gaps, n, value, lowest), trial
    cdef double curvature, step, fall
    cdef int _step, _halving
    for _step in range(100 if here.objective < INFINITY else 0):
        curvature = here.observed if here.observed > 0 else here.expected
        if not curvature > 0:
            break
        step = -here.slope / curvature
        fall = -here.slope * step
        for _halving in range(30):
            trial = _height(counts, sums, signs, gaps, n, value + step, lowest)
            # A fall this small is lost in the rounding of the objective.
            if fall < 1e-6 and trial.objective < INFINITY:
                return value + step
            if trial.objective < here.objective - 0.1 * fall:
                break
            step, fall = step / 2, fall / 2
        else:
            break
        value, here = value + step, trial
        if here.least < collapsed:
            return float("nan")
    return value
