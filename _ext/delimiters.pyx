"""Quick passes over the bytes of a separated text file, to check what pandas makes of it."""

from libc.stdint cimport int64_t, uint8_t

cdef enum:
    LINE_FEED = 10
    RETURN = 13
    SPACE = 32
    QUOTE = 34
    ZERO = 48
    STRIDE = 240  # the counters of one stride fit a byte, which lets the loop be vectorised


def census(const uint8_t[::1] text, uint8_t sep):
    """Count separators, and look for a lone return, a field like 007, and a leading space.

    ``text`` begins and ends with a line feed.
    """
    cdef const uint8_t* at = &text[0]
    cdef Py_ssize_t i, start = 0, stop, end = text.shape[0] - 2, separators = 0
    cdef uint8_t count, lone_return = 0, padded = 0, spaced = 0
    with nogil:
        while start < end:
            stop = min(start + STRIDE, end)
            count = 0
            for i in range(start, stop):
                count += at[i + 1] == sep
                lone_return |= (at[i + 1] == RETURN) & (at[i + 2] != LINE_FEED)
                spaced |= ((at[i] == sep) | (at[i] == LINE_FEED)) & (at[i + 1] == SPACE)
                padded |= (
                    ((at[i] == sep) | (at[i] <= QUOTE))
                    & (at[i + 1] == ZERO)
                    & (<uint8_t>(at[i + 2] - ZERO) < 10)
                )
            separators += count
            start = stop
    return separators, bool(lone_return), bool(padded), bool(spaced)


def measure_digits(
    const uint8_t[::1] text, uint8_t sep, int64_t[::1] shortest, int64_t[::1] longest_padded
):
    """Update each column's shortest field of digits alone, and its longest with a leading zero.

    Returns False at a quote inside a field or a line end inside quotes, which hide the columns.
    """
    cdef Py_ssize_t i, column = 0, digits = 0
    cdef uint8_t byte, first = 0
    cdef bint quoted = False, other = False, readable = True
    with nogil:
        for i in range(text.shape[0]):
            byte = text[i]
            if <uint8_t>(byte - ZERO) < 10:
                if digits == 0:
                    first = byte
                digits += 1
            elif byte == LINE_FEED or (byte == sep and not quoted):
                if quoted:
                    readable = False
                    break
                if digits and not other and column < shortest.shape[0]:
                    shortest[column] = min(shortest[column], digits)
                    if first == ZERO:
                        longest_padded[column] = max(longest_padded[column], digits)
                column = 0 if byte == LINE_FEED else column + 1
                digits, other = 0, False
            elif byte == QUOTE:
                if not quoted and (digits or other) and text[i - 1] != QUOTE:
                    readable = False
                    break
                quoted = not quoted
            elif byte > SPACE:
                other = True
    return readable


def has_uneven_decimals(const uint8_t[::1] text, uint8_t sep, uint8_t mark):
    """Tell whether some field ends like 1.1, and whether some field ends like 1.10."""
    cdef const uint8_t* at = &text[0]
    cdef Py_ssize_t i
    cdef uint8_t tenths, bare = 0, padded = 0
    with nogil:
        for i in range(text.shape[0] - 3):
            tenths = (at[i] == mark) & (<uint8_t>(at[i + 1] - ZERO - 1) < 9)
            bare |= tenths & ((at[i + 2] == sep) | (at[i + 2] <= QUOTE))
            padded |= tenths & (at[i + 2] == ZERO) & ((at[i + 3] == sep) | (at[i + 3] <= QUOTE))
    return bool(bare), bool(padded)


def mark_decimals(const uint8_t[::1] text, uint8_t sep, uint8_t mark, uint8_t[::1] endings):
    """Set bit 1 for each column that has a field ending like 1.1, and bit 2 for one like 1.10."""
    cdef Py_ssize_t i, column = 0
    cdef bint quoted = False
    with nogil:
        for i in range(text.shape[0] - 3):
            if text[i] == QUOTE:
                quoted = not quoted
            elif text[i] == LINE_FEED:
                column, quoted = 0, False
            elif text[i] == sep:
                column += not quoted
            elif text[i] == mark and column < endings.shape[0] and 0 < text[i + 1] - ZERO < 10:
                if text[i + 2] == sep or text[i + 2] <= QUOTE:
                    endings[column] |= 1
                elif text[i + 2] == ZERO and (text[i + 3] == sep or text[i + 3] <= QUOTE):
                    endings[column] |= 2
