# The memory of an array, for a third of a memory view's cost, which a small fit would feel.
# The caller keeps the array alive, and knows the type of its eight-byte entries.

from cpython.buffer cimport PyBUF_F_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer


cdef inline void* entries_of(array, Py_ssize_t count, int flags=PyBUF_F_CONTIGUOUS) except? NULL:
    """Return NULL for None. By default, a matrix must be column-major."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, flags)
    cdef void* entries = view.buf
    cdef bint fits = view.itemsize == 8 and view.len == 8 * count
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"Expected an array of {count} eight-byte entries.")
    return entries
