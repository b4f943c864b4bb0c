"""Responses made by cutting correlated normal variables (Emrich and Piedmonte 1991).

A margin is a constant plus the number of its cuts that a standard normal variable exceeds: one cut
for a binary response, several for a count. For two cuts h and k and a latent correlation r >= 0,
Plackett's (1954) identity in the variable x = sqrt((1 - r) / (1 + r)) reads

    Phi2(h, k; r) - Phi(h) Phi(k) = (1 / pi) int_x^1 exp(-(1 + t^2)(a + b / t^2)) / (1 + t^2) dt,

with a = (h + k)^2 / 8 and b = (h - k)^2 / 8. The integrand is positive, so rare events keep their
relative accuracy. A negative r is a positive one with k reflected.
"""

cimport cython
from libc.math cimport M_PI, NAN, copysign, fabs, sqrt
from libc.stdint cimport int64_t

from vector cimport pg_exp, pg_log, pg_sum

import numpy as np

cdef extern from "vector.h" nogil:
    """
    PG_MULTIVERSION(solve_pairs)
    PG_MULTIVERSION(correlate_pairs)
    PG_MULTIVERSION(expand_margins)
    """
    void solve_pairs_at(int level, void* job)
    void correlate_pairs_at(int level, void* job)
    void expand_margins_at(int level, void* job)

cdef enum:
    NODES = 8
    TERMS = 2048
    BATCH = 64
    LANES = 32
    TETRACHORIC = 32
    # Quadrature visits every pair of cuts. Past these counts it gives way to a series of all TERMS:
    # first when the table has fewer, then for good.
    FEW_CUT_PAIRS = 2500
    MOST_CUT_PAIRS = 20000

MOST_TERMS = TERMS

cdef double[NODES] NODE, WEIGHT
cdef double[TERMS + 1] ROOT, INVERSE_ROOT
cdef double[TETRACHORIC + 1] INVERSE_FACTORIAL
INVERSE_FACTORIAL = 1 / np.arange(TETRACHORIC + 1.0).clip(1).cumprod()
NODE = np.polynomial.legendre.leggauss(NODES)[0]
WEIGHT = np.polynomial.legendre.leggauss(NODES)[1]
ROOT = np.sqrt(np.arange(TERMS + 1))
INVERSE_ROOT = 1 / np.sqrt(np.arange(TERMS + 1).clip(1))


cdef struct Margin:
    Py_ssize_t n_cuts
    const double* cuts
    const double* tails  # The smaller of the two probabilities that each cut separates.
    const double* hermite
    double sd
    double rest  # Root of the share of the variance that the Hermite terms leave out.

cdef struct Job:
    const int64_t* offsets
    const double* cuts
    const double* tails
    const double* sd
    double* hermite
    double* rest
    Py_ssize_t terms, start, stop
    const int64_t* first
    const int64_t* second
    double* latent
    double* pearson
    double tolerance

# A known point from which to integrate, and the error allowed in a covariance.
cdef struct Anchor:
    double x, covariance, slack


cdef inline Margin margin(const Job* job, Py_ssize_t i) noexcept nogil:
    cdef int64_t at = job.offsets[i]
    return Margin(job.offsets[i + 1] - at, job.cuts + at, job.tails + at,
                  job.hermite + i * job.terms, job.sd[i], job.rest[i])


# ---------------------------------------------------------------- covariance by quadrature

cdef inline double integrand(double a, double b, double x) noexcept nogil:
    cdef double square = x * x, inverse = 1 / (square * (1 + square))
    return pg_exp(-(1 + square) * (a + b * inverse * (1 + square))) * inverse * square / M_PI


cdef inline double integral(double a, double b, double low, double high,
                            double cutoff) noexcept nogil:
    """Gauss-Legendre, on panels so narrow that the integrand changes by a factor of about e^2."""
    cdef double[NODES] values
    cdef double total = 0, square, end, half
    cdef int i
    while high > low:
        square = high * high
        if (a + b - cutoff) * square + b > 0:
            break  # From here down, the integrand is below exp(-cutoff).
        end = max(low, high - high * square / ((a * square + 4) * square + 1.5 * b))
        half = 0.5 * (high - end)
        for i in range(NODES):
            values[i] = WEIGHT[i] * integrand(a, b, end + half * (1 + NODE[i]))
        total += half * pg_sum(NODES, values)
        high = end
    return total


cdef inline double covariance_between(const Margin* u, const Margin* v, double sign, double low,
                                      double high, double cutoff) noexcept nogil:
    cdef double total = 0, h, k
    cdef Py_ssize_t i, j
    for i in range(u.n_cuts):
        for j in range(v.n_cuts):
            h, k = u.cuts[i], sign * v.cuts[j]
            total += integral((h + k) * (h + k) / 8, (h - k) * (h - k) / 8, low, high, cutoff)
    return total


cdef inline double largest_covariance(const Margin* u, const Margin* v, double sign) noexcept nogil:
    """The Frechet bound: each two cuts add P(below the lower) P(above the higher)."""
    cdef double total = 0, cut, tail
    cdef double[2] below = [0, 0]
    cdef Py_ssize_t i = 0, j = 0, at
    cdef int side
    while i < u.n_cuts or j < v.n_cuts:
        at = j if sign > 0 else v.n_cuts - 1 - j
        side = i == u.n_cuts or (j < v.n_cuts and sign * v.cuts[at] < u.cuts[i])
        if side:
            cut, tail = sign * v.cuts[at], v.tails[at]
            j += 1
        else:
            cut, tail = u.cuts[i], u.tails[i]
            i += 1
        total += below[1 - side] * (tail if cut > 0 else 1 - tail)
        below[side] += 1 - tail if cut > 0 else tail
    return total


cdef inline double refine(const Margin* u, const Margin* v, double sign, double target, double r,
                          Anchor start) noexcept nogil:
    """Newton's method in x, with Halley's correction and a bracket, for an attainable target."""
    cdef double x = min(sqrt((1 - r) / (1 + r)), start.x), low = 0, high = start.x, last = start.x
    cdef double at_high = start.covariance, value = at_high, slack = max(start.slack, 4e-16 * target)
    cdef double cutoff = 3 + pg_log(u.n_cuts * v.n_cuts / slack), slope, bend, step, a, b, h, k, g
    cdef Py_ssize_t i, j
    for _ in range(200):
        if value > 2 * target:  # Subtracting from an overshoot would lose digits.
            last, value = high, at_high
        step = covariance_between(u, v, sign, min(x, last), max(x, last), cutoff)
        value += step if x < last else -step
        last = x
        if value > target:
            low = x
        else:
            high, at_high = x, value
        if fabs(value - target) <= slack or high - low < 1e-15:
            break
        slope = bend = 0
        for i in range(u.n_cuts):
            for j in range(v.n_cuts):
                h, k = u.cuts[i], sign * v.cuts[j]
                a, b = (h + k) * (h + k) / 8, (h - k) * (h - k) / 8
                if (a + b - cutoff) * x * x + b > 0:
                    continue
                g = integrand(a, b, x)
                slope += g
                bend += g * (b / (x * x * x) - a * x - x / (1 + x * x))
        step, bend = (value - target) / slope, bend / slope
        if fabs(step) * (fabs(bend) * x + 2) < 1e-5 * x:
            x += step / (1 + step * bend)
            break
        # Far out on an exponential flank, steps of this kind would only creep.
        x = x + step / (1 + step * bend) if -0.8 < step * bend < 4 else -1
        if not low < x < high:
            x = 0.5 * (low + high)
    return (1 - x) * (1 + x) / (1 + x * x)


# ---------------------------------------------------------------- correlation by Mehler's series

cdef inline void series_terms(const Margin* u, const Margin* v, Py_ssize_t terms, double sign,
                              double* out) noexcept nogil:
    cdef Py_ssize_t n
    for n in range(terms):
        out[n] = u.hermite[n] * v.hermite[n] * (sign if n & 1 else 1.0)


cdef inline double series(const double* c, Py_ssize_t terms, double r,
                          double* slope) noexcept nogil:
    """Return the sum of c[n] r^(n + 1), for an even number of terms; set its derivative."""
    cdef double square = r * r, value = 0, change = 0
    cdef Py_ssize_t n
    for n in range(terms - 2, -1, -2):
        value = value * square + (c[n] + c[n + 1] * r)
        change = change * square + ((n + 1) * c[n] + (n + 2) * c[n + 1] * r)
    slope[0] = change
    return value * r


cdef inline double allowance(const Job* job, const Margin* u, const Margin* v) noexcept nogil:
    """The error allowed in a correlation of counts. It grows with the cost of quadrature."""
    return max(job.tolerance, min(1e-10 * u.n_cuts * v.n_cuts, 1e-6))


cdef inline double series_reach(const Job* job, const Margin* u, const Margin* v) noexcept nogil:
    """The latent correlation up to which the terms left out are within the allowance."""
    if u.n_cuts * v.n_cuts <= 1:
        return 1 - u.n_cuts * v.n_cuts
    return pg_exp(pg_log(allowance(job, u, v) / (u.rest * v.rest + 1e-300)) / (job.terms + 1))


cdef inline Anchor anchor(const Job* job, const Margin* u, const Margin* v,
                          const double* c) noexcept nogil:
    if u.n_cuts * v.n_cuts == 1:
        return Anchor(1, 0, 0)
    cdef double r = series_reach(job, u, v), scale = u.sd * v.sd, slope
    return Anchor(sqrt((1 - r) / (1 + r)), scale * series(c, job.terms, r, &slope),
                  scale * allowance(job, u, v))


cdef inline void close_series(double* c, Py_ssize_t terms, double bound) noexcept nogil:
    """Give the last term all that is left out, so that the series meets the bound at r = 1."""
    c[terms - 1] += bound - pg_sum(terms, c)


cdef inline double invert_series(const double* c, Py_ssize_t terms, double target) noexcept nogil:
    cdef double low = 0, high = 2, r = min(target / c[0], 1.0), slope, step
    for _ in range(60):
        step = series(c, terms, r, &slope) - target
        if step > 0:
            high = r
        else:
            low = r
        if low == 1:
            break
        step /= slope
        r -= step
        if fabs(step) < 1e-8:
            break
        if not low < r < min(high, 1.0):
            r = 1.0 if high > 1 else 0.5 * (low + high)
    return min(r, 1.0)


cdef inline void invert_tetrachoric(const double* h, const double* k, const double* covariance,
                                    double* r, double* step) noexcept nogil:
    """Solve Pearson's tetrachoric series for LANES binary pairs at once; give the last steps."""
    cdef double[TETRACHORIC][LANES] c
    cdef double[LANES] h0, h1, k0, k1, goal, value, slope
    cdef double following
    cdef int i, n
    for i in range(LANES):
        goal[i] = 2 * M_PI * covariance[i] * pg_exp(0.5 * (h[i] * h[i] + k[i] * k[i]))
        r[i] = min(goal[i] / max(1 + 0.25 * h[i] * k[i] * goal[i], 1.0), 0.9)
        h0[i] = k0[i] = 0
        h1[i] = k1[i] = 1
    for n in range(TETRACHORIC):
        for i in range(LANES):
            c[n][i] = h1[i] * k1[i] * INVERSE_FACTORIAL[n + 1]
            following = h[i] * h1[i] - n * h0[i]
            h0[i], h1[i] = h1[i], following
            following = k[i] * k1[i] - n * k0[i]
            k0[i], k1[i] = k1[i], following
    for _ in range(6):
        for i in range(LANES):
            value[i] = slope[i] = 0
        for n in range(TETRACHORIC - 1, -1, -1):
            for i in range(LANES):
                slope[i] = slope[i] * r[i] + value[i]
                value[i] = value[i] * r[i] + c[n][i]
        for i in range(LANES):
            step[i] = (value[i] * r[i] - goal[i]) / (slope[i] * r[i] + value[i])
            following = r[i] - step[i]
            following = following if following > 0 else 0.5 * r[i]
            r[i] = following if following < 0.95 else 0.95
            value[i] = fabs(step[i])
        if pg_sum(LANES, value) < 1e-9:
            break


# ---------------------------------------------------------------- loops over pairs and margins

cdef inline void solve_pair(const Job* job, Py_ssize_t i, double r, double step) noexcept nogil:
    """Finish one pair. A binary pair comes with its series' answer, and the last step to it."""
    cdef Margin u = margin(job, job.first[i]), v = margin(job, job.second[i])
    cdef double sign = -1.0 if job.pearson[i] < 0 else 1.0, target = fabs(job.pearson[i])
    cdef double scale = u.sd * v.sd, bound, slope, power = r
    cdef double[TERMS] c
    cdef bint is_final
    if target * scale == 0:
        job.latent[i] = 0
        return
    if u.n_cuts == 1 and v.n_cuts == 1:
        for _ in range(5):
            power *= power  # The terms after the 32nd add less than r^32 to the correlation.
        is_final = fabs(step) < 1e-9 and power < 1e-14 * target
    else:
        series_terms(&u, &v, job.terms, sign, c)
        r = invert_series(c, job.terms, target)
        is_final = r <= series_reach(job, &u, &v)
        if r == 1 and (u.n_cuts == 0 or v.n_cuts == 0):
            job.pearson[i] = sign * min(target, series(c, job.terms, 1.0, &slope))
        elif r == 1:
            job.pearson[i] = sign * min(target, largest_covariance(&u, &v, sign) / scale)
    if not is_final:
        bound = largest_covariance(&u, &v, sign) / scale
        if target >= bound * (1 - 1e-14):
            r, job.pearson[i] = 1.0, sign * bound
        elif job.terms < TERMS and u.n_cuts * v.n_cuts > FEW_CUT_PAIRS:
            r = NAN
        elif u.n_cuts * v.n_cuts > MOST_CUT_PAIRS:
            close_series(c, job.terms, bound)
            r = invert_series(c, job.terms, target)
        else:
            r = refine(&u, &v, sign, target * scale, min(r, 0.9999), anchor(job, &u, &v, c))
    job.latent[i] = sign * r


cdef void solve_pairs "solve_pairs"(void* task) noexcept nogil:
    cdef Job* job = <Job*>task
    cdef Margin u, v
    cdef double[LANES] h, k, covariance, r, step
    cdef Py_ssize_t lane, i, start = job.start
    cdef bint any_binary
    while start < job.stop:
        any_binary = False
        for lane in range(LANES):
            i = min(start + lane, job.stop - 1)
            u, v = margin(job, job.first[i]), margin(job, job.second[i])
            h[lane] = k[lane] = covariance[lane] = r[lane] = step[lane] = 0
            if u.n_cuts == 1 and v.n_cuts == 1:
                h[lane], k[lane] = u.cuts[0], v.cuts[0] * copysign(1.0, job.pearson[i])
                covariance[lane] = fabs(job.pearson[i]) * u.sd * v.sd
                any_binary = True
        if any_binary:
            invert_tetrachoric(h, k, covariance, r, step)
        for lane in range(min(<Py_ssize_t>LANES, job.stop - start)):
            solve_pair(job, start + lane, r[lane], step[lane])
        start += LANES


cdef void correlate_pairs "correlate_pairs"(void* task) noexcept nogil:
    cdef Job* job = <Job*>task
    cdef Margin u, v
    cdef double[TERMS] c
    cdef double sign, scale, r, value, slope, cutoff
    cdef Anchor start
    cdef Py_ssize_t i
    for i in range(job.start, job.stop):
        u, v = margin(job, job.first[i]), margin(job, job.second[i])
        sign, r, scale = -1.0 if job.latent[i] < 0 else 1.0, fabs(job.latent[i]), u.sd * v.sd
        if r * scale == 0:
            value = 0
        elif r >= 1 and u.n_cuts > 0 and v.n_cuts > 0:
            value = largest_covariance(&u, &v, sign) / scale
        elif r <= series_reach(job, &u, &v):
            series_terms(&u, &v, job.terms, sign, c)
            value = series(c, job.terms, r, &slope)
        elif job.terms < TERMS and u.n_cuts * v.n_cuts > FEW_CUT_PAIRS:
            value = NAN
        elif u.n_cuts * v.n_cuts > MOST_CUT_PAIRS:
            series_terms(&u, &v, job.terms, sign, c)
            close_series(c, job.terms, largest_covariance(&u, &v, sign) / scale)
            value = series(c, job.terms, r, &slope)
        else:
            series_terms(&u, &v, job.terms, sign, c)
            start = anchor(job, &u, &v, c)
            cutoff = 3 + pg_log(u.n_cuts * v.n_cuts / max(start.slack, 1e-15 * scale))
            value = covariance_between(&u, &v, sign, sqrt((1 - r) / (1 + r)), start.x, cutoff)
            value = (start.covariance + value) / scale
        job.pearson[i] = sign * value


cdef void expand_margins "expand_margins"(void* task) noexcept nogil:
    """Coefficient n is the sum over cuts of phi(t) He_(n-1)(t) / (sd sqrt(n!))."""
    cdef Job* job = <Job*>task
    cdef Margin u
    cdef double[BATCH] cut, now, before
    cdef double* out
    cdef double following, left
    cdef Py_ssize_t i, j, n, done, count, padded
    for i in range(job.start, job.stop):
        u, out = margin(job, i), job.hermite + i * job.terms
        if u.n_cuts == 0:
            continue
        done = 0
        while done < u.n_cuts:
            count = min(<Py_ssize_t>BATCH, u.n_cuts - done)
            padded = (count + 7) // 8 * 8
            for j in range(padded):
                cut[j] = u.cuts[done + j] if j < count else 50.0
            for j in range(padded):
                now[j] = pg_exp(-0.5 * cut[j] * cut[j]) / (sqrt(2 * M_PI) * u.sd)
                before[j] = 0
            for n in range(1, job.terms + 1):
                out[n - 1] += pg_sum(padded, now) * INVERSE_ROOT[n]
                for j in range(padded):
                    following = (cut[j] * now[j] - ROOT[n - 1] * before[j]) * INVERSE_ROOT[n]
                    before[j] = now[j]
                    now[j] = following
            done += count
        left = 1
        for n in range(job.terms):
            left -= out[n] * out[n]
        job.rest[i] = sqrt(max(left, 0.0))


@cython.final
cdef class CutTable:
    """Margins' cuts, end to end. A margin with no cuts is known by its Hermite terms alone."""

    cdef Job job
    cdef object arrays

    def __init__(self, const int64_t[::1] offsets, const double[::1] cuts, const double[::1] tails,
                 const double[::1] sd, double[:, ::1] hermite, double[::1] rest):
        if hermite.shape[1] > TERMS or hermite.shape[1] % 2:
            raise ValueError(f"The number of Hermite terms must be even, and at most {TERMS}.")
        self.arrays = (offsets, cuts, tails, sd, hermite, rest)
        self.job = Job(&offsets[0], &cuts[0], &tails[0], &sd[0], &hermite[0, 0], &rest[0],
                       hermite.shape[1], 0, 0, NULL, NULL, NULL, NULL, 0)

    def expand(self, int level, Py_ssize_t start, Py_ssize_t stop):
        """Fill the zeroed Hermite terms of margins ``start`` to ``stop``."""
        cdef Job job = self.job
        job.start, job.stop = start, stop
        with nogil:
            expand_margins_at(level, &job)

    def convert(self, int level, bint to_latent, const int64_t[::1] first,
                const int64_t[::1] second, double[::1] pearson, double[::1] latent,
                double tolerance):
        """Fill ``latent`` from ``pearson``, cutting that to its attainable range, or the reverse.

        NaN marks a pair that needs a table of MOST_TERMS terms.
        """
        cdef Job job = self.job
        job.stop, job.first, job.second = first.shape[0], &first[0], &second[0]
        job.pearson, job.latent, job.tolerance = &pearson[0], &latent[0], tolerance
        with nogil:
            if to_latent:
                solve_pairs_at(level, &job)
            else:
                correlate_pairs_at(level, &job)


def correlate_odds_ratios(const double[::1] prob, const int64_t[::1] first,
                          const int64_t[::1] second, const double[::1] excess, double[::1] out):
    """The root of Plackett's (1965) quadratic, in a form that does not cancel at independence."""
    cdef Py_ssize_t i
    cdef double p1, p2, t, discord, root
    with nogil:
        for i in range(first.shape[0]):
            p1, p2, t = prob[first[i]], prob[second[i]], min(excess[i], 1e150)
            discord = p1 * (1 - p2) + (1 - p1) * p2
            if t > 0:
                root = 1 + t * (2 * discord + t * (p1 - p2) * (p1 - p2))
                discord = 1 + t * discord
            else:  # The same two numbers as sums of positive terms, for odds ratios near zero.
                root = (p1 + p2 - 1) ** 2 + (1 + t) * (2 * discord + (t - 1) * (p1 - p2) ** 2)
                discord = p1 * p2 + (1 - p1) * (1 - p2) + (1 + t) * discord
            root = max(discord + sqrt(max(root, 0.0)), 1e-300)
            out[i] = 2 * t * sqrt(p1 * (1 - p1) * p2 * (1 - p2)) / root
