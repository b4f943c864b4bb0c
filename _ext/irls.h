/* Inner loops of irls.pyx that Cython cannot spell. */
#ifndef PG_IRLS_H
#define PG_IRLS_H

#include "vector.h"

/* eta = x beta + offset as if in twice the precision (Ogita, Rump and Oishi 2005). The terms of an
 * ill-conditioned design nearly cancel, and their rounding errors would stay in the coefficients. */
PG_INLINE void pg_predict_closely(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t ldx,
                                  const double *beta, const double *offset,
                                  double *__restrict eta) {
    double lost[PG_BLOCK];
    for (ptrdiff_t i = 0; i < n; i++) lost[i] = 0.0;
    for (ptrdiff_t i = 0; i < n; i++) eta[i] = offset ? offset[i] : 0.0;
    for (ptrdiff_t j = 0; j < p; j++) {
        const double *column = x + j * ldx, b = beta[j];
        if (b == 0.0) continue;
        for (ptrdiff_t i = 0; i < n; i++) {
            double term = b * column[i];
            double sum = eta[i] + term;
            double added = sum - eta[i];
            lost[i] += fma(b, column[i], -term) + ((eta[i] - (sum - added)) + (term - added));
            eta[i] = sum;
        }
    }
    for (ptrdiff_t i = 0; i < n; i++) eta[i] += lost[i];
}

#if defined(__GNUC__)
typedef double pg_vec2 __attribute__((vector_size(16), may_alias));
typedef double pg_vec4 __attribute__((vector_size(32), may_alias));
typedef double pg_vec8 __attribute__((vector_size(64), may_alias));

PG_INLINE double pg_fold2(const pg_vec2 *v) { return (*v)[0] + (*v)[1]; }
PG_INLINE double pg_fold4(const pg_vec4 *v) {
    pg_vec2 halves = ((const pg_vec2 *)v)[0] + ((const pg_vec2 *)v)[1];
    return pg_fold2(&halves);
}
PG_INLINE double pg_fold8(const pg_vec8 *v) {
    pg_vec4 halves = ((const pg_vec4 *)v)[0] + ((const pg_vec4 *)v)[1];
    return pg_fold4(&halves);
}

/* The products of four columns with three: twelve sums and their operands fill sixteen registers.
 * Memory is idle meanwhile, so two columns of the next block are fetched. */
#define PG_TWELVE _Pragma("GCC unroll 12") for (int t = 0; t < 12; t++)
#define PG_DEFINE_TILE(lanes)                                                                  \
    PG_INLINE void pg_tile##lanes(ptrdiff_t n, const double *a, const double *b, ptrdiff_t ld, \
                                  const double *next, const double *after, double *out) {      \
        pg_vec##lanes sums[12];                                                                \
        PG_TWELVE sums[t] = (pg_vec##lanes){0};                                                \
        for (ptrdiff_t i = 0; i < n; i += lanes) {                                             \
            __builtin_prefetch(next + i, 0, 2);                                                \
            __builtin_prefetch(after + i, 0, 2);                                               \
            PG_TWELVE sums[t] += *(const pg_vec##lanes *)(a + t / 3 * ld + i) *                \
                                 *(const pg_vec##lanes *)(b + t % 3 * ld + i);                 \
        }                                                                                      \
        PG_TWELVE { pg_vec##lanes sum = sums[t]; out[t] = pg_fold##lanes(&sum); }              \
    }
PG_DEFINE_TILE(2)
PG_DEFINE_TILE(4)
PG_DEFINE_TILE(8)
#endif

/* out = x by, less a share of its sum over each cluster, where all have `size` rows. */
#define PG_CENTRE(size)                                                          \
    case size:                                                                   \
        for (ptrdiff_t at = 0; at < n; at += size) {                             \
            double rows[size], total = 0.0;                                      \
            for (int t = 0; t < size; t++) rows[t] = x[at + t] * by[at + t];     \
            for (int t = 0; t < size; t++) total += rows[t];                     \
            for (int t = 0; t < size; t++) out[at + t] = rows[t] - share * total; \
            PG_KEEP_SCALAR();                                                    \
        }                                                                        \
        break;
#define PG_MOST_UNROLLED 8
PG_INLINE void pg_centre(ptrdiff_t n, ptrdiff_t size, double share, const double *__restrict x,
                         const double *__restrict by, double *__restrict out) {
    switch (size) {
        PG_CENTRE(1) PG_CENTRE(2) PG_CENTRE(3) PG_CENTRE(4)
        PG_CENTRE(5) PG_CENTRE(6) PG_CENTRE(7) PG_CENTRE(8)
    }
}

#define PG_SPARE_COLUMNS 5

/* out[j * ldo + k] += block_j . block_k for k <= j < width.
 *
 * `block` is aligned to 64 bytes. It has zeros from row n up to a multiple of PG_LANES, and
 * PG_SPARE_COLUMNS more columns to read past its end. `coming` points to the next rows of x. */
PG_INLINE void pg_block_gram(int level, ptrdiff_t n, ptrdiff_t width, const double *block,
                             ptrdiff_t ld, const double *coming, ptrdiff_t ldx, double *out,
                             ptrdiff_t ldo) {
#if defined(__GNUC__)
    ptrdiff_t fetched = 0;
    for (ptrdiff_t j = 0; j < width; j += 4) {
        for (ptrdiff_t k = 0; k < j + 4 && k < width; k += 3, fetched += 2) {
            const double *a = block + j * ld, *b = block + k * ld;
            const double *next = fetched < width - 1 ? coming + fetched * ldx : a;
            const double *after = fetched < width - 2 ? next + ldx : a;
            double tile[12];
            if (level == 2) pg_tile8(n, a, b, ld, next, after, tile);
            else if (level == 1) pg_tile4(n, a, b, ld, next, after, tile);
            else pg_tile2(n, a, b, ld, next, after, tile);
            PG_TWELVE if (j + t / 3 < width && k + t % 3 <= j + t / 3)
                out[(j + t / 3) * ldo + k + t % 3] += tile[t];
        }
    }
#else
    for (ptrdiff_t j = 0; j < width; j++)
        pg_dots(n, block + j * ld, block, ld, j + 1, out + j * ldo);
#endif
}

#endif
