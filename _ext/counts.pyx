"""Tabulate the tails of count distributions, and look normal values up in their cuts."""

from libc.math cimport INFINITY, floor
from libc.stdint cimport int64_t


cdef inline double mass_ratio(double mean, double n, double spread, double k) noexcept nogil:
    """P(k + 1) / P(k): negative binomial for infinite n, else beta-binomial (Prentice 1986)."""
    if n == INFINITY:
        return mean * (1 + spread * k) / ((k + 1) * (1 + spread * mean))
    return (n - k) * (mean / n + spread * k) / ((k + 1) * ((n - mean) / n + spread * (n - k - 1)))


def find_support(const double[::1] mean, const double[::1] trials, const double[::1] spread,
                 const double[::1] sd, double widest, double[::1] lowest, int64_t[::1] n_cuts):
    """Walk out from the mean until the rest is negligible. Beyond ``widest``, give no cuts."""
    cdef Py_ssize_t i
    cdef double low, high, mass, mu, variance, near
    with nogil:
        for i in range(mean.shape[0]):
            mu, variance = mean[i], sd[i] * sd[i]
            near = max(1.0, sd[i])
            low = high = floor(mu)
            if 0 < sd[i] < widest:
                mass = 1
                while low > 0 and high - low <= widest and (
                        mu - low < near or mass * (mu - low) * (mu - low) > 1e-15 * variance):
                    low -= 1
                    mass /= mass_ratio(mu, trials[i], spread[i], low)
                mass = 1
                while high < trials[i] and high - low <= widest and (
                        high - mu < near or mass * (high - mu) * (high - mu) > 1e-15 * variance):
                    mass *= mass_ratio(mu, trials[i], spread[i], high)
                    high += 1
            lowest[i] = low
            n_cuts[i] = <int64_t>(high - low) if high - low <= widest else 0


def tabulate_tails(const double[::1] mean, const double[::1] trials, const double[::1] spread,
                   const double[::1] lowest, const int64_t[::1] offsets, double[::1] tails):
    """Write -P(Y <= k) for the cuts below the median, and P(Y > k) for the others."""
    cdef Py_ssize_t i, j, size, middle, median
    cdef double mass, total, running
    cdef double* out
    with nogil:
        for i in range(mean.shape[0]):
            size, out = offsets[i + 1] - offsets[i], &tails[offsets[i]]
            if size == 0:
                continue
            # out[j] first holds the mass at lowest + j; the top value's is left in `mass`.
            middle = <Py_ssize_t>(floor(mean[i]) - lowest[i])
            mass = total = 1
            for j in range(middle - 1, -1, -1):
                mass /= mass_ratio(mean[i], trials[i], spread[i], lowest[i] + j)
                out[j] = mass
                total += mass
            mass = 1
            for j in range(middle, size):
                out[j] = mass
                mass *= mass_ratio(mean[i], trials[i], spread[i], lowest[i] + j)
                total += mass
            running, median = 0, 0
            while median < size and running + out[median] < 0.5 * total:
                running += out[median]
                out[median] = -running / total
                median += 1
            running = mass
            for j in range(size - 1, median - 1, -1):
                mass = out[j]
                out[j] = running / total
                running += mass


def count_cuts_below(const int64_t[::1] offsets, const double[::1] cuts,
                     const double[::1] lowest, const int64_t[::1] codes, double[:, ::1] z):
    """Replace each normal value by the response of its column's margin, if that has cuts."""
    cdef Py_ssize_t draw, j, at, size, half
    with nogil:
        for draw in range(z.shape[0]):
            for j in range(z.shape[1]):
                at = offsets[codes[j]]
                size = offsets[codes[j] + 1] - at
                if size == 0:
                    continue
                while size > 1:
                    half = size >> 1
                    at += half * (cuts[at + half] < z[draw, j])
                    size -= half
                z[draw, j] = lowest[codes[j]] + (at - offsets[codes[j]] + (cuts[at] < z[draw, j]))
