# A short vector of floats, for working on several clusters side by side, one in each lane.
# Without GNU vector extensions it is a single float.

from libc.stdint cimport int64_t

cdef extern from *:
    """
    #include "vector.h"
    #if defined(__GNUC__)
    #define WIDTH 4
    typedef double lanes __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
    #define LANE(v, l) ((v)[l])
    #define FILLED(x) ((lanes){x, x, x, x})
    typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));
    #define GATHER(p, at) ((lanes){(p)[at[0]], (p)[at[1]], (p)[at[2]], (p)[at[3]]})
    #define ABOVE(a, b) ((bits)((a) > (b)))
    #define EXCEEDS(a, b) ((lanes)(ABOVE(a, b) & (bits)FILLED(1.0)))
    #define BLEND(mask, a, b) ((lanes)((mask & (bits)(a)) | (~mask & (bits)(b))))
    #define CHOOSE(flag, a, b) BLEND(ABOVE(flag, FILLED(0.0)), a, b)
    #else
    #define WIDTH 1
    typedef double lanes;
    #define LANE(v, l) (v)
    #define FILLED(x) (x)
    #define GATHER(p, at) ((p)[at[0]])
    #define EXCEEDS(a, b) ((double)((a) > (b)))
    #define CHOOSE(flag, a, b) ((flag) > 0 ? (a) : (b))
    #endif
    PG_INLINE void take_root(lanes *v) {
        for (int l = 0; l < WIDTH; l++) LANE(*v, l) = sqrt(LANE(*v, l));
    }
    PG_INLINE int any_lane(const lanes *flags) {
        double total = 0;
        for (int l = 0; l < WIDTH; l++) total += LANE(*flags, l);
        return total > 0;
    }
    #define SET_LANE(v, l, x) (LANE(v, l) = (x))
    """
    enum: WIDTH
    ctypedef double lanes
    double LANE(lanes v, Py_ssize_t l) nogil
    void SET_LANE(lanes v, Py_ssize_t l, double x) nogil
    lanes FILLED(double x) nogil
    lanes GATHER(const double* values, const Py_ssize_t* places) nogil
    lanes GATHER_WHOLE "GATHER"(const int64_t* values, const Py_ssize_t* places) nogil
    lanes EXCEEDS(lanes a, lanes b) nogil
    lanes CHOOSE(lanes flag, lanes a, lanes b) nogil
    void take_root(lanes* v) nogil
    bint any_lane(const lanes* flags) nogil
