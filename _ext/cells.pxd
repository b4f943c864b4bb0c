# The 2 x 2 table of two binary responses with given margins and odds ratio, for every kernel.

from libc.math cimport sqrt


# A response's probability, its complement, and their reciprocals.
cdef struct Margin:
    double p, q, over_p, over_q


# The reciprocals of the four probabilities. The first digit is the first response's value.
cdef struct Cells:
    double r11, r10, r01, r00


cdef inline Cells inverse_cells(Margin a, Margin b, double psi,
                                double half_over_psi) noexcept nogil:
    """Give each cell its own root of Mardia's (1967) quadratic: none is a difference of others."""
    cdef double excess = psi - 1.0
    cdef double gap = (a.p * b.q - a.q * b.p) * excess
    cdef double root = 1.0 + sqrt(1.0 + 2.0 * excess * (a.p * b.q + a.q * b.p) + gap * gap)
    return Cells(
        (root + (a.p + b.p) * excess) * half_over_psi * a.over_p * b.over_p,
        0.5 * (root - gap) * a.over_p * b.over_q,
        0.5 * (root + gap) * a.over_q * b.over_p,
        (root + (a.q + b.q) * excess) * half_over_psi * a.over_q * b.over_q,
    )
