# Declarations for family.h. A Family's `kernel` tuple holds the fields of pg_family, in order.

cdef extern from "family.h" nogil:
    ctypedef struct pg_family:
        int link
        int variance
        double power
        double theta

    void pg_mean(const pg_family* f, Py_ssize_t n, const double* eta, double* mu, double* slope)
    void pg_mean_ahead(const pg_family* f, Py_ssize_t n, const double* eta, double* mu,
                       double* slope, const double* x, Py_ssize_t ldx, Py_ssize_t p,
                       const double* y)
    double pg_weigh(const pg_family* f, Py_ssize_t n, const double* y, const double* prior,
                    const double* mu, const double* slope, double* work, double* root,
                    double* residual)
    void pg_standardise(const pg_family* f, Py_ssize_t n, const double* y, const double* prior,
                        const double* mu, double* work, double* slope, double* pearson)
    void pg_variance(const pg_family* f, Py_ssize_t n, const double* mu, double* v)
    long long pg_count_invalid(const pg_family* f, Py_ssize_t n, const double* eta,
                               const double* mu)
    void pg_unit_deviance(const pg_family* f, Py_ssize_t n, const double* y, const double* mu,
                          double* d)


cdef inline pg_family unpack_family(tuple kernel):
    cdef pg_family f
    f.link, f.variance, f.power, f.theta = kernel
    return f


cdef inline const double* address(const double[::1] values) noexcept:
    if values is None:
        return NULL
    return &values[0]
