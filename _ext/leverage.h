/* Algebra on the small matrices of several clusters of one size at once, a cluster to a lane. */
#ifndef PG_LEVERAGE_H
#define PG_LEVERAGE_H

#include "vector.h"

#if defined(__GNUC__)
#define PG_WIDTH 4
typedef double pg_pack __attribute__((vector_size(8 * PG_WIDTH), aligned(8), may_alias));
#define PG_LANE(pack, l) (pack)[l]
#else
#define PG_WIDTH 1
typedef double pg_pack;
#define PG_LANE(pack, l) (pack)
#endif
#define PG_ACROSS(l) for (int l = 0; l < PG_WIDTH; l++)

#define PG_HELD 128 /* Clusters whose scores wait to be squared together. */
#define PG_HELD_STRIDE (PG_HELD + 8)
#define PG_MOST_ROWS 32
#define PG_MOST_SWEEPS 30
#define PG_ORTHOGONAL 1e-15 /* A squared cosine, which is the error of a first-order correction. */

/* A matrix of packs, with the distances between its rows and between its columns. */
typedef struct { pg_pack *at; ptrdiff_t down, across; } pg_packs;
#define PG_AT(a, i, j) (a).at[(i) * (a).down + (j) * (a).across]

PG_INLINE pg_packs pg_carve(pg_pack **work, ptrdiff_t rows, ptrdiff_t columns) {
    pg_packs made = {*work, columns, 1};
    *work += rows * columns;
    return made;
}

PG_INLINE pg_packs pg_transposed(pg_packs a) {
    pg_packs made = {a.at, a.across, a.down};
    return made;
}

/* out = a b, for m x inner and inner x n. Four sums at once hide the latency of each. */
PG_INLINE void pg_product(ptrdiff_t m, ptrdiff_t inner, ptrdiff_t n, pg_packs a, pg_packs b,
                          pg_packs out) {
    const pg_pack zero = {0};
    for (ptrdiff_t i = 0; i < m; i++) {
        ptrdiff_t j = 0;
        for (; j + 4 <= n; j += 4) {
            pg_pack s0 = zero, s1 = zero, s2 = zero, s3 = zero;
            for (ptrdiff_t k = 0; k < inner; k++) {
                pg_pack left = PG_AT(a, i, k);
                s0 += left * PG_AT(b, k, j), s1 += left * PG_AT(b, k, j + 1);
                s2 += left * PG_AT(b, k, j + 2), s3 += left * PG_AT(b, k, j + 3);
            }
            PG_AT(out, i, j) = s0, PG_AT(out, i, j + 1) = s1;
            PG_AT(out, i, j + 2) = s2, PG_AT(out, i, j + 3) = s3;
        }
        for (; j < n; j++) {
            pg_pack sum = zero;
            for (ptrdiff_t k = 0; k < inner; k++) sum += PG_AT(a, i, k) * PG_AT(b, k, j);
            PG_AT(out, i, j) = sum;
        }
    }
}

/* out = a a', for m x n. */
PG_INLINE void pg_square(ptrdiff_t m, ptrdiff_t n, pg_packs a, pg_packs out) {
    for (ptrdiff_t i = 0; i < m; i++)
        for (ptrdiff_t j = 0; j <= i; j++) {
            pg_pack sum = {0};
            for (ptrdiff_t k = 0; k < n; k++) sum += PG_AT(a, i, k) * PG_AT(a, j, k);
            PG_AT(out, i, j) = PG_AT(out, j, i) = sum;
        }
}

PG_INLINE void pg_take_root(pg_pack *a) {
    pg_pack value = *a;
    PG_ACROSS(l) PG_LANE(value, l) = sqrt(PG_LANE(value, l));
    *a = value;
}

/* Replace a by its lower Cholesky factor. */
PG_INLINE void pg_factor(ptrdiff_t m, pg_packs a) {
    const pg_pack zero = {0};
    for (ptrdiff_t j = 0; j < m; j++) {
        pg_take_root(&PG_AT(a, j, j));
        pg_pack inverse = 1.0 / PG_AT(a, j, j);
        for (ptrdiff_t i = j + 1; i < m; i++) {
            pg_pack entry = PG_AT(a, i, j) *= inverse;
            PG_AT(a, j, i) = zero;
            for (ptrdiff_t k = j + 1; k <= i; k++) PG_AT(a, i, k) -= entry * PG_AT(a, k, j);
        }
    }
}

/* Turn each row i < j with j = sum - i (mod m) until the two are orthogonal. Such pairs share no
 * row, and taking them stage by stage lets the processor overlap their roots and divisions. */
PG_INLINE void pg_rotate(ptrdiff_t m, pg_packs a, ptrdiff_t sum, pg_pack *angles) {
    pg_pack *firsts[PG_MOST_ROWS / 2], *seconds[PG_MOST_ROWS / 2];
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < m; i++) {
        ptrdiff_t j = sum >= i ? sum - i : sum - i + m;
        if (i < j) firsts[count] = &PG_AT(a, i, 0), seconds[count++] = &PG_AT(a, j, 0);
    }
    for (ptrdiff_t r = 0; r < count; r++) {
        pg_pack *x = firsts[r], *y = seconds[r], gap = {0}, both = {0};
        for (ptrdiff_t k = 0; k < m; k++) gap += (y[k] - x[k]) * (y[k] + x[k]), both += x[k] * y[k];
        angles[2 * r] = gap, angles[2 * r + 1] = both + both;
    }
    for (ptrdiff_t r = 0; r < count; r++) {
        pg_pack gap = angles[2 * r], both = angles[2 * r + 1];
        pg_pack side = gap * gap + both * both + 1e-300;
        PG_ACROSS(l) PG_LANE(side, l) = copysign(sqrt(PG_LANE(side, l)), PG_LANE(gap, l));
        side += gap;
        pg_pack square = side * side + both * both, length = square;
        pg_take_root(&length);
        length *= 1.0 / square; /* The root and the division do not wait for each other. */
        angles[2 * r] = side * length, angles[2 * r + 1] = both * length;
    }
    for (ptrdiff_t r = 0; r < count; r++) {
        pg_pack *x = firsts[r], *y = seconds[r], cosine = angles[2 * r], sine = angles[2 * r + 1];
        for (ptrdiff_t k = 0; k < m; k++) {
            pg_pack first = x[k], second = y[k];
            x[k] = cosine * first - sine * second, y[k] = sine * first + cosine * second;
        }
    }
}

/* Rotate the rows of a until they are nearly orthogonal (Hestenes 1958); gram is then a a'. */
PG_INLINE void pg_orthogonalise(ptrdiff_t m, pg_packs a, pg_packs gram) {
    for (int sweep = 0; sweep < PG_MOST_SWEEPS; sweep++) {
        int is_oblique = 0;
        pg_square(m, m, a, gram);
        for (ptrdiff_t i = 1; i < m && !is_oblique; i++)
            for (ptrdiff_t j = 0; j < i; j++) {
                pg_pack excess = PG_AT(gram, i, j) * PG_AT(gram, i, j) -
                                 PG_ORTHOGONAL * PG_AT(gram, i, i) * PG_AT(gram, j, j);
                PG_ACROSS(l) is_oblique |= PG_LANE(excess, l) > 0;
            }
        if (!is_oblique) return;
        for (ptrdiff_t sum = 0; sum < m; sum++) pg_rotate(m, a, sum, gram.at);
    }
}

/* Raise a nearly diagonal matrix to the power -3/2, by divided differences. */
PG_INLINE void pg_inverse_cubed_root(ptrdiff_t m, pg_packs a, pg_pack *roots) {
    for (ptrdiff_t i = 0; i < m; i++) {
        roots[i] = PG_AT(a, i, i);
        pg_take_root(roots + i);
        PG_AT(a, i, i) = 1.0 / (PG_AT(a, i, i) * roots[i]);
        for (ptrdiff_t j = 0; j < i; j++) {
            pg_pack sum = roots[i] + roots[j];
            pg_pack slope = (roots[i] * roots[j] / sum - sum) * PG_AT(a, i, i) * PG_AT(a, j, j);
            PG_AT(a, j, i) = PG_AT(a, i, j) *= slope;
        }
    }
}

/* An array of NumPy's, with its strides counted in doubles. */
typedef struct { double *at; ptrdiff_t down, across; } pg_strided;

/* Clusters of m rows, with p columns and q contrasts. leverage.pyx describes the arrays. */
typedef struct {
    ptrdiff_t count, m, p, q, between_matrices;
    const int64_t *rows;
    pg_strided x, root, scale, residuals, sd, correlation, units;
    double most, *traces, *white, *adjusted, *totals, *grams, *work;
} pg_batch;

/* A pack that runs past the last cluster repeats that one. */
PG_INLINE ptrdiff_t pg_cluster_in(const pg_batch *job, ptrdiff_t first, int lane) {
    return first + lane < job->count ? first + lane : job->count - 1;
}

PG_INLINE void pg_gather(const pg_batch *job, ptrdiff_t first, pg_strided from, ptrdiff_t width,
                         pg_packs to) {
    for (ptrdiff_t i = 0; i < job->m; i++) {
        const double *row[PG_WIDTH];
        PG_ACROSS(l) row[l] = &PG_AT(from, job->rows[pg_cluster_in(job, first, l) * job->m + i], 0);
        for (ptrdiff_t j = 0; j < width; j++) {
            pg_pack value = {0};
            PG_ACROSS(l) PG_LANE(value, l) = row[l][j * from.across];
            PG_AT(to, i, j) = value;
            PG_KEEP_SCALAR();
        }
    }
}

PG_INLINE void pg_scatter(const pg_batch *job, ptrdiff_t first, const pg_pack *from,
                          ptrdiff_t cells, double *to) {
    for (ptrdiff_t j = 0; j < cells; j++) {
        PG_ACROSS(l) to[pg_cluster_in(job, first, l) * cells + j] = PG_LANE(from[j], l);
        PG_KEEP_SCALAR();
    }
}

PG_INLINE pg_packs pg_in_every_lane(pg_pack **work, ptrdiff_t m, ptrdiff_t n, pg_strided from) {
    const pg_pack zero = {0};
    pg_packs made = pg_carve(work, from.at ? m : 0, n);
    for (ptrdiff_t i = 0; from.at && i < m; i++)
        for (ptrdiff_t j = 0; j < n; j++) PG_AT(made, i, j) = zero + PG_AT(from, i, j);
    return made;
}

/* Whiten the rows, each times its scale, and leave L, in the units of sd, in `factor`. */
PG_INLINE void pg_whiten(const pg_batch *job, ptrdiff_t first, pg_packs white, pg_packs factor,
                         pg_packs scale, pg_packs sd) {
    pg_pack total = {0};
    pg_gather(job, first, job->scale, 1, scale);
    pg_gather(job, first, job->sd, 1, sd);
    for (ptrdiff_t i = 0; i < job->m; i++) {
        total += sd.at[i];
        for (ptrdiff_t j = 0; j < job->p; j++) PG_AT(white, i, j) *= scale.at[i];
        for (ptrdiff_t j = 0; j <= i; j++) {
            pg_pack value = {0};
            const double *cell = &PG_AT(job->correlation, i, j);
            PG_ACROSS(l)
                PG_LANE(value, l) = cell[pg_cluster_in(job, first, l) * job->between_matrices];
            PG_AT(factor, i, j) = value;
        }
    }
    pg_factor(job->m, factor);
    for (ptrdiff_t i = 0; i < job->m; i++) {
        pg_pack inverse = 1.0 / PG_AT(factor, i, i), share = sd.at[i] / total;
        for (ptrdiff_t k = 0; k < i; k++) {
            pg_pack entry = PG_AT(factor, i, k);
            for (ptrdiff_t j = 0; j <= job->p; j++)
                PG_AT(white, i, j) -= entry * PG_AT(white, k, j);
        }
        for (ptrdiff_t j = 0; j <= job->p; j++) PG_AT(white, i, j) *= inverse;
        for (ptrdiff_t k = 0; k <= i; k++) PG_AT(factor, i, k) *= share;
    }
}

/* Factor I - QQ', and write the leverages. A cluster that is not to count is made zero. */
PG_INLINE void pg_complement(const pg_batch *job, ptrdiff_t first, pg_packs white, pg_packs out) {
    const ptrdiff_t m = job->m;
    pg_pack trace = {0}, kept = {0};
    int is_whole = 1;
    pg_square(m, job->p, white, out);
    for (ptrdiff_t i = 0; i < m; i++) trace += PG_AT(out, i, i);
    pg_scatter(job, first, &trace, 1, job->traces);
    PG_ACROSS(l) {
        int counts = PG_LANE(trace, l) <= job->most && (first + l < job->count || job->white);
        PG_LANE(kept, l) = counts, is_whole &= counts;
    }
    for (ptrdiff_t j = 0; !is_whole && j < m * (job->p + 1); j++) white.at[j] *= kept;
    for (ptrdiff_t i = 0; i < m; i++) {
        for (ptrdiff_t j = 0; j <= i; j++) PG_AT(out, i, j) *= -kept;
        PG_AT(out, i, i) += 1.0;
    }
    pg_factor(m, out);
}

/* The adjustment of bias_reduction.py, N [N (I - QQ') N]^-1/2 Q with N = L'L, or else its sums. */
static void pg_adjust(void *data) {
    const pg_batch batch = *(pg_batch *)data, *job = &batch;
    const ptrdiff_t m = job->m, p = job->p, q = job->q, ld = PG_HELD_STRIDE / PG_WIDTH;
    pg_pack *work = (pg_pack *)job->work;
    pg_packs root = pg_in_every_lane(&work, p, p, job->root);
    pg_packs units = pg_in_every_lane(&work, q, p, job->units);
    pg_packs white = pg_carve(&work, m, p + 1), adjusted = pg_carve(&work, m, p);
    pg_packs factor = pg_carve(&work, m, m), metric = pg_carve(&work, m, m);
    pg_packs axes = pg_carve(&work, m, m), gram = pg_carve(&work, m, m);
    pg_packs scale = pg_carve(&work, m, 1), sd = pg_carve(&work, m, 1);
    pg_packs column = pg_carve(&work, 1, m), totals = pg_carve(&work, 1, 3 * q + p + 1);
    pg_packs residuals = {white.at + p, p + 1, 1}, held = {work, 0, ld};
    memset(totals.at, 0, (3 * q + p + 1) * sizeof(pg_pack));
    for (ptrdiff_t first = 0; first < job->count; first += PG_WIDTH) {
        pg_gather(job, first, job->x, p, job->root.at ? adjusted : white);
        if (job->root.at) pg_product(m, p, p, adjusted, root, white);
        pg_gather(job, first, job->residuals, 1, residuals);
        pg_whiten(job, first, white, factor, scale, sd);
        pg_square(m, m, pg_transposed(factor), metric);
        pg_complement(job, first, white, factor);
        /* With G'G = N (I - QQ') N, the inverse root is G' (GG')^-3/2 G, however G is rotated. */
        pg_product(m, m, m, pg_transposed(factor), metric, axes);
        pg_orthogonalise(m, axes, gram);
        pg_inverse_cubed_root(m, gram, sd.at);
        pg_product(m, m, m, metric, pg_transposed(axes), factor);
        pg_product(m, m, m, factor, gram, metric);
        pg_product(m, m, m, metric, axes, factor);
        pg_product(m, m, p, factor, white, adjusted);
        if (job->white) {
            pg_scatter(job, first, white.at, m * (p + 1), job->white);
            pg_scatter(job, first, adjusted.at, m * p, job->adjusted);
            continue;
        }

        ptrdiff_t place = first % PG_HELD / PG_WIDTH;
        for (ptrdiff_t c = 0; c < q; c++) {
            pg_packs unit = {units.at + c * p, 0, 1};
            pg_pack own = {0}, lost = {0};
            held.at = work + c * p * ld + place;
            pg_product(1, p, m, unit, pg_transposed(adjusted), column);
            pg_product(1, m, p, column, white, held);
            for (ptrdiff_t i = 0; i < m; i++) own += column.at[i] * column.at[i];
            for (ptrdiff_t j = 0; j < p; j++) lost += held.at[j * ld] * held.at[j * ld];
            totals.at[c] += own - lost;
            totals.at[q + c] += own * (own - 2.0 * lost);
            totals.at[2 * q + c] += lost * lost;
        }
        held.at = work + q * p * ld + place;
        pg_product(1, m, p, pg_transposed(residuals), adjusted, held);
        for (ptrdiff_t i = 0; i < m; i++)
            for (ptrdiff_t j = 0; j <= p; j++)
                totals.at[3 * q + j] += PG_AT(white, i, p) * PG_AT(white, i, j);
        if (++place * PG_WIDTH < PG_HELD && first + PG_WIDTH < job->count) continue;
        for (ptrdiff_t c = 0; c <= q; c++) {
            const double *scores = (double *)(work + c * p * ld);
            pg_gram(place * PG_WIDTH, p, scores, PG_HELD_STRIDE, scores, PG_HELD_STRIDE,
                    job->grams + c * p * p);
        }
    }
    for (ptrdiff_t j = 0; !job->white && j < 3 * q + p + 1; j++)
        PG_ACROSS(l) job->totals[j] += PG_LANE(totals.at[j], l);
}

PG_MULTIVERSION(pg_adjust)

#endif
