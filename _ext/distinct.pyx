"""Number the distinct rows of a table by hashing, in linear time."""

from libc.stdint cimport int64_t, uint64_t


def number_triples(const uint64_t[::1] a, const uint64_t[::1] b, const uint64_t[::1] c,
                   int64_t[::1] slots, int64_t[::1] codes, int64_t[::1] firsts):
    """Number the distinct rows of (a, b, c) as they appear, and return how many there are.

    ``slots`` is a hash table filled with -1, whose size is a power of two above the row count.
    """
    cdef uint64_t key, mask = slots.shape[0] - 1, odd = 0x9E3779B97F4A7C15ULL
    cdef Py_ssize_t i, seen, count = 0
    with nogil:
        for i in range(a.shape[0]):
            key = a[i] * odd
            key = (key ^ (key >> 32) ^ b[i]) * odd
            key = (key ^ (key >> 32) ^ c[i]) * odd
            key = ((key ^ (key >> 32)) * odd >> 24) & mask
            while slots[key] >= 0:
                seen = firsts[slots[key]]
                if a[seen] == a[i] and b[seen] == b[i] and c[seen] == c[i]:
                    break
                key = (key + 1) & mask
            if slots[key] < 0:
                slots[key], firsts[count] = count, i
                count += 1
            codes[i] = slots[key]
    return count
