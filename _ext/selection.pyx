"""The sums and small matrix problems behind the selection criteria, and the empirical likelihood.

A simulation study ranks millions of small fits, where a NumPy call costs more than its arithmetic.
"""

from buffers cimport entries_of
from cpython.buffer cimport PyBUF_C_CONTIGUOUS
from empirical cimport (
    DUAL_CONVERGED, DUAL_ILL_CONDITIONED, DUAL_UNBOUNDED, DUAL_UNFINISHED, Dual, climb,
)
from family cimport address, pg_family, pg_variance, unpack_family
from libc.math cimport INFINITY, exp, fabs, log, log1p, pow, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dgesv, dgetrf, dsyev, dsygv
from vector cimport PG_BLOCK, pg_dot, pg_gram, pg_log, pg_predict, pg_sum

cdef extern from * nogil:
    """
    #include "vector.h"
    PG_MULTIVERSION(newton_steps)
    PG_MULTIVERSION(rotate_rows)
    PG_MULTIVERSION(sum_rows)
    PG_MULTIVERSION(sum_visits)
    """
    void rotate_rows_at(int level, void* job)
    void sum_rows_at(int level, void* job)
    void sum_visits_at(int level, void* job)
    void newton_steps_at(int level, void* job)

cdef extern from "family.h":
    enum: PG_CONSTANT, PG_BINOMIAL, PG_MU, PG_MU2, PG_MU3, PG_TWEEDIE

cpdef enum:
    DEFINED, UNPAIRED, SINGULAR

cpdef enum:
    UNFINISHED = DUAL_UNFINISHED
    CONVERGED = DUAL_CONVERGED
    UNBOUNDED = DUAL_UNBOUNDED
    ILL_CONDITIONED = DUAL_ILL_CONDITIONED

cdef enum:
    MOST_SMALL_STEPS = 30

cdef struct Rows:
    pg_family family
    Py_ssize_t first, last
    const double* y
    const double* mu
    const double* weights
    double* sd
    double quasi_likelihood, log_variances

cdef struct Visits:
    Py_ssize_t count, visits, p
    const int64_t* starts
    const int64_t* positions
    const double* pearson
    const double* sd
    const double* scores
    const double* root
    const double* lags
    double scale
    double* table
    double* sums
    double* functions

cdef struct Rotation:
    Py_ssize_t n, p
    const double* x
    const double* slope
    const double* root
    double* block
    double* gram


cdef inline void quasi_likelihoods(const pg_family* f, Py_ssize_t n, const double* y,
                                   const double* mu, double* q) noexcept nogil:
    cdef Py_ssize_t i
    if f.variance == PG_CONSTANT:
        for i in range(n):
            q[i] = -0.5 * (y[i] - mu[i]) * (y[i] - mu[i])
    elif f.variance == PG_BINOMIAL:
        for i in range(n):
            q[i] = y[i] * pg_log(mu[i]) + (1.0 - y[i]) * pg_log(1.0 - mu[i])
    elif f.variance == PG_MU:
        for i in range(n):
            q[i] = y[i] * pg_log(mu[i]) - mu[i]
    elif f.variance == PG_MU2 or (f.variance == PG_TWEEDIE and f.theta == 2.0):
        for i in range(n):
            q[i] = -y[i] / mu[i] - pg_log(mu[i])
    elif f.variance == PG_MU3:
        for i in range(n):
            q[i] = 1.0 / mu[i] - y[i] / (2.0 * mu[i] * mu[i])
    elif f.variance == PG_TWEEDIE:
        for i in range(n):
            q[i] = pow(mu[i], 1.0 - f.theta) * (y[i] / (1.0 - f.theta) - mu[i] / (2.0 - f.theta))
    else:
        for i in range(n):
            q[i] = y[i] * pg_log(mu[i] / (mu[i] + f.theta)) - f.theta * log1p(mu[i] / f.theta)


cdef void sum_rows "sum_rows"(void* data) noexcept nogil:
    cdef Rows* job = <Rows*>data
    cdef double terms[PG_BLOCK]
    cdef Py_ssize_t i, n, row = job.first
    cdef const double* weights
    cdef double* sd
    while row < job.last:
        n, sd = min(<Py_ssize_t>PG_BLOCK, job.last - row), job.sd + row
        quasi_likelihoods(&job.family, n, job.y + row, job.mu + row, terms)
        pg_variance(&job.family, n, job.mu + row, sd)
        if job.weights:
            weights = job.weights + row
            for i in range(n):
                terms[i] *= weights[i]
                sd[i] /= weights[i]
        job.quasi_likelihood += pg_sum(n, terms)
        if job.weights or job.family.variance != PG_CONSTANT:
            for i in range(n):
                terms[i] = pg_log(sd[i])
                sd[i] = sqrt(sd[i])
            job.log_variances += pg_sum(n, terms)
        row += n


def row_sums(int level, tuple kernel, const double[::1] y, const double[::1] mu,
             const double[::1] weights, Py_ssize_t first, Py_ssize_t last, double[::1] sd):
    """Return the rows' sums of the quasi-likelihood and of log A, and write A^1/2 to ``sd``."""
    cdef Rows job
    job.family, job.first, job.last = unpack_family(kernel), first, last
    job.y, job.mu, job.sd = &y[0], &mu[0], &sd[0]
    job.weights = address(weights)
    job.quasi_likelihood = job.log_variances = 0.0
    with nogil:
        sum_rows_at(level, &job)
    return job.quasi_likelihood, job.log_variances


cdef void rotate_rows "rotate_rows"(void* data) noexcept nogil:
    cdef Rotation* job = <Rotation*>data
    cdef Py_ssize_t i, j, n, row = 0
    cdef const double* slope
    cdef double* column
    while row < job.n:
        n, slope = min(<Py_ssize_t>PG_BLOCK, job.n - row), job.slope + row
        for j in range(job.p):
            column = job.block + j * PG_BLOCK
            pg_predict(n, job.p, job.x + row, job.n, job.root + j * job.p, NULL, column)
            for i in range(n):
                column[i] *= slope[i]
        pg_gram(n, job.p, job.block, PG_BLOCK, job.block, PG_BLOCK, job.gram)
        row += n


def add_rotated_gram(int level, const double[::1, :] x, const double[::1] slope,
                     const double[::1, :] root, double[:, ::1] gram):
    """Add the Gram matrix of ``slope * (x @ root)`` to the lower triangle of ``gram``."""
    cdef Rotation job
    job.n, job.p, job.x, job.slope = x.shape[0], x.shape[1], &x[0, 0], &slope[0]
    job.root, job.gram, job.block = &root[0, 0], &gram[0, 0], scratch(job.p * PG_BLOCK)
    with nogil:
        rotate_rows_at(level, &job)
    free(job.block)


cdef double* scratch(Py_ssize_t size) except NULL:
    cdef double* memory = <double*>malloc((size + 1) * sizeof(double))
    if memory == NULL:
        raise MemoryError
    return memory


cdef list spectrum(int p, double* first, double* second, double negligible):
    """Those of ``eigenvalues``, from column-major lower triangles, which are overwritten."""
    cdef int size = 34 * p, product = 2, info = 0
    cdef double* values = scratch(p + size)
    with nogil:
        if second == NULL:
            dsyev("N", "L", &p, first, &p, values, values + p, &size, &info)
        else:
            dsygv(&product, "N", "L", &p, first, &p, second, &p, values, values + p, &size, &info)
    negligible *= max(1.0, values[p - 1])
    try:
        return None if info else [0.0 if values[i] < negligible else values[i] for i in range(p)]
    finally:
        free(values)


def eigenvalues(const double[:, :] a, const double[:, :] b, double scale, double negligible):
    """Return those of ``a @ b / scale`` in rising order, or None if ``b`` is not definite.

    Both are symmetric, and their lower triangles are read. ``b`` may be None. A value under
    ``negligible``, absolutely or beside the largest, becomes zero.
    """
    cdef Py_ssize_t i, j, p = a.shape[0]
    cdef bint alone = b is None
    if p == 0:
        return []
    cdef double* first = scratch(2 * p * p)
    cdef double* second = first + p * p
    for j in range(p):
        for i in range(j, p):
            first[j * p + i] = a[i, j] / scale
            second[j * p + i] = 0.0 if alone else b[i, j]
    try:
        return spectrum(p, first, NULL if alone else second, negligible)
    finally:
        free(first)


def add_visit_moments(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] positions,
                      const double[::1] pearson, const double[::1] sd, Py_ssize_t first,
                      Py_ssize_t last, double[:, :, ::1] sums):
    """Add clusters first..last to the lower triangle's (sum S S', sum sd sd', count) triples."""
    cdef Py_ssize_t k, i, j
    cdef double spread
    cdef double* row
    cdef double* cell
    with nogil:
        for k in range(first, last):
            for i in range(starts[k], starts[k + 1]):
                row = &sums[positions[i], 0, 0]
                for j in range(starts[k], i + 1):
                    cell, spread = row + 3 * positions[j], sd[i] * sd[j]
                    cell[0] += pearson[i] * pearson[j] * spread
                    cell[1] += spread
                    cell[2] += 1.0


cdef tuple summarise_ratio(Py_ssize_t visits, const double* sums, const double* working,
                           double scale):
    cdef Py_ssize_t i, j, a, b
    cdef int n = 0, info = 0
    cdef double gap = 0.0, determinant = 1.0, power = 0.0
    cdef double* model = scratch(visits * (2 * visits + 1))
    cdef double* ratio = model + visits * visits
    cdef int* pivots = <int*>(ratio + visits * visits)
    cdef const double* cell
    cdef bint paired = True
    with nogil:
        for a in range(visits):  # The pivots hold the visits' numbers until LAPACK needs them.
            pivots[n] = a
            n += sums[3 * a * (visits + 1) + 2] > 0
        for i in range(n):
            for j in range(i + 1):
                a, b = pivots[i], pivots[j]
                cell = sums + 3 * (a * visits + b)
                paired = paired and cell[2] > 0
                ratio[i * n + j] = ratio[j * n + i] = cell[0] / cell[2]
                model[i * n + j] = scale * working[a * visits + b] * cell[1] / cell[2]
                model[j * n + i] = model[i * n + j]
        if paired:
            dgesv(&n, &n, model, &n, pivots, ratio, &n, &info)
        if paired and info == 0:
            for i in range(n):
                for j in range(n):
                    gap += (ratio[i * n + j] - (i == j)) * (ratio[j * n + i] - (i == j))
            dgetrf(&n, &n, ratio, &n, pivots, &info)
            info = 0
            for i in range(n):  # By logarithms, since a partial product may overflow.
                power += log(fabs(ratio[i * n + i]))
                if (ratio[i * n + i] < 0) != (pivots[i] != i + 1):
                    determinant = -determinant
            determinant *= exp(power)
    free(model)
    return <int>(UNPAIRED if not paired else SINGULAR if info else DEFINED), gap, determinant


def covariance_ratio(const double[:, :, ::1] sums, const double[:, ::1] working, double scale):
    """Summarise M = (mean V)^-1 (mean SS'), over the visits that occur in those moments.

    Return how it went, tr (M - I)^2 and det M.
    """
    if working.shape[0] != sums.shape[0] or working.shape[1] != sums.shape[0]:
        raise ValueError("working needs a row and a column for each visit.")
    return summarise_ratio(sums.shape[0], &sums[0, 0, 0], &working[0, 0], scale)


def fill_functions(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] positions,
                   const double[::1] pearson, const double[::1, :] scores,
                   const double[::1, :] root, const double[::1] lags, double scale,
                   Py_ssize_t first, Py_ssize_t last, double[:, ::1] out):
    """Write the estimating functions (2.4) of Zhu & Zhu (2013), a column for each cluster.

    The first p rows are ``scores @ root``. The row of lag l sums e_s e_t - scale lags[l - 1] over
    the cluster's pairs at that lag, with p / K pairs fewer in the second term.
    """
    cdef Py_ssize_t count = scores.shape[0], p = scores.shape[1], k, i, j, lag
    with nogil:
        for j in range(p):
            pg_predict(last - first, p, &scores[first, 0], count, &root[0, j], NULL, &out[j, first])
        for lag in range(lags.shape[0]):
            for k in range(first, last):
                out[p + lag, k] = scale * lags[lag] * p / count
        for k in range(first, last):
            for i in range(starts[k] + 1, starts[k + 1]):
                for j in range(starts[k], i):
                    lag = positions[i] - positions[j] - 1
                    out[p + lag, k] += pearson[i] * pearson[j] - scale * lags[lag]


cdef void newton_steps "newton_steps"(void* data) noexcept nogil:
    climb(<Dual*>data)


def maximise_dual(int level, double[:, ::1] u, double[::1] tilt, double[::1] work, int steps):
    """Take Newton steps on sum log(1 + lambda'z_i), in place. Return their ending, and the sum.

    ``tilt`` holds 1 + lambda'z_i, and column i of ``u`` holds z_i / tilt_i, in any basis.
    ``work`` needs n + d (d + 1) entries. The sum is computed only if they converged.
    """
    cdef Dual job
    job.d, job.n, job.u, job.tilt = u.shape[0], u.shape[1], &u[0, 0], &tilt[0]
    job.change, job.step, job.gram = &work[0], &work[job.n], &work[job.n + job.d]
    job.steps, job.ending, job.maximum = steps, UNFINISHED, 0.0
    with nogil:
        newton_steps_at(level, &job)
    return job.ending, job.maximum


cdef void sum_visits "sum_visits"(void* data) noexcept nogil:
    """Do what ``add_visit_moments`` and ``fill_functions`` do, for all the clusters at once.

    The rows go to a table of visits by clusters, with zeros for missed visits, which vectorises.
    """
    cdef Visits* job = <Visits*>data
    cdef Py_ssize_t count = job.count, size = job.visits * count, i, j, k, at, earlier
    cdef double* pearson = job.table
    cdef double* raw = pearson + size
    cdef double* sd = raw + size
    cdef double* seen = sd + size
    cdef double* out
    cdef double expected
    if job.starts[count] < size:
        memset(job.table, 0, 4 * size * sizeof(double))
    for k in range(count):
        for i in range(job.starts[k], job.starts[k + 1]):
            at = job.positions[i] * count + k
            pearson[at], sd[at], seen[at] = job.pearson[i], job.sd[i], 1.0
    for at in range(size):
        raw[at] = pearson[at] * sd[at]
    for i in range(job.visits):
        for j in range(i + 1):
            for k in range(3):
                out = raw + k * size
                job.sums[3 * (i * job.visits + j) + k] = pg_dot(count, out + i * count,
                                                                out + j * count)
    for j in range(job.p):
        pg_predict(count, job.p, job.scores, count, job.root + j * job.p, NULL,
                   job.functions + j * count)
    for at in range(1, job.visits):
        out, expected = job.functions + (job.p + at - 1) * count, job.scale * job.lags[at - 1]
        for k in range(count):
            out[k] = expected * job.p / count
        for earlier in range(job.visits - at):
            i, j = (earlier + at) * count, earlier * count
            for k in range(count):
                out[k] += pearson[i + k] * pearson[j + k] - expected * seen[i + k] * seen[j + k]


def small_evidence(int level, tuple kernel, x, y, weights, evaluated, starts, positions, root, meat,
                   scores, lags, double scale, double pearson_scale, double lag_scale,
                   double negligible):
    """Run all the kernels on one small fit, whose correlation depends on the lag alone.

    Return one list: the two ``row_sums``, the two of ``covariance_ratio``, -2 log R, and the
    ``eigenvalues`` of the meat alone, then with the information under independence. Return None
    if any is undefined or needs care.
    """
    cdef Py_ssize_t n = len(x), p = len(root), count = len(scores), i, j
    cdef Py_ssize_t visits = len(lags) + 1, d = p + visits - 1
    cdef double* mu = <double*>entries_of(evaluated, 3 * n, PyBUF_C_CONTIGUOUS)
    cdef double* middle = <double*>entries_of(meat, p * p, PyBUF_C_CONTIGUOUS)
    cdef double* factor = <double*>entries_of(root, p * p)
    cdef Rows rows
    memset(&rows, 0, sizeof(rows))
    rows.family, rows.last, rows.mu = unpack_family(kernel), n, mu
    rows.y, rows.weights = <double*>entries_of(y, n), <double*>entries_of(weights, n)
    cdef Rotation rotation = Rotation(n, p, <double*>entries_of(x, n * p), mu + n, factor, NULL,
                                      NULL)
    cdef Visits by_visit = Visits(
        count, visits, p, <int64_t*>entries_of(starts, count + 1),
        <int64_t*>entries_of(positions, n), mu + 2 * n, NULL,
        <double*>entries_of(scores, count * p), factor, <double*>entries_of(lags, visits - 1),
        lag_scale, NULL, NULL, NULL)
    cdef double* memory = scratch(n + p * (PG_BLOCK + 4 * p) + 4 * visits * (visits + count)
                                  + (d + 2) * (count + d))
    cdef double* alone = memory + n + p * PG_BLOCK
    cdef double* paired = alone + p * p
    cdef double* omega = paired + p * p
    cdef double* working = omega + 2 * p * p
    cdef double* sums = working + visits * visits
    cdef double* table = sums + 3 * visits * visits
    cdef double* u = table + 4 * visits * count
    cdef bint all_occur = True
    cdef Dual dual = Dual(count, d, u, u + d * count, u + (d + 1) * count, u + (d + 2) * count,
                          u + (d + 2) * count + d * d, MOST_SMALL_STEPS, UNFINISHED, 0.0)
    try:
        rows.sd, rotation.block, rotation.gram = memory, memory + n, omega + p * p
        by_visit.sd, by_visit.table, by_visit.sums, by_visit.functions = memory, table, sums, u
        with nogil:
            sum_rows_at(level, &rows)
            memset(rotation.gram, 0, p * p * sizeof(double))
            rotate_rows_at(level, &rotation)
            for j in range(p):
                for i in range(j, p):
                    alone[j * p + i] = middle[i * p + j] / scale
                    paired[j * p + i] = middle[i * p + j] / pearson_scale
                    omega[j * p + i] = rotation.gram[i * p + j]
            sum_visits_at(level, &by_visit)
            for i in range(visits):
                for j in range(i + 1):
                    working[i * visits + j] = 1.0 if i == j else by_visit.lags[i - j - 1]
                    all_occur = all_occur and sums[3 * (i * visits + j) + 2] > 0
            for i in range(count):
                dual.tilt[i] = 1.0
            newton_steps_at(level, &dual)
        if not all_occur or dual.ending not in (CONVERGED, UNBOUNDED):
            return None
        psi, values = spectrum(p, alone, NULL, negligible), spectrum(p, paired, omega, negligible)
        ending, gap, determinant = summarise_ratio(visits, sums, working, scale)
        if psi is None or not psi[0] > 0 or values is None or ending != <int>DEFINED:
            return None
        deviance = max(0.0, 2 * dual.maximum) if dual.ending == CONVERGED else INFINITY
        return [rows.quasi_likelihood, rows.log_variances, gap, determinant, deviance, *psi, *values]
    finally:
        free(memory)
