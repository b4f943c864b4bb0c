# The joint table of two rows' categories, from its odds ratios and margins.

from lanes cimport CHOOSE, EXCEEDS, FILLED, any_lane, lanes

cdef enum:
    MOST_ROUNDS = 2000


cdef inline void find_totals(
    Py_ssize_t J,
    const lanes* table,
    Py_ssize_t across,
    Py_ssize_t along,
    const lanes* other,
    lanes* totals,
) noexcept nogil:
    """Sum the lines of one side, with the other side's factors."""
    cdef Py_ssize_t j, k
    cdef lanes total
    for j in range(J):
        total = table[j * across] * other[0]
        for k in range(1, J):
            total = total + table[j * across + k * along] * other[k]
        totals[j] = total


cdef inline void rescale(
    Py_ssize_t J,
    const lanes* totals,
    lanes* own,
    const lanes* wanted,
    const lanes* limits,
    lanes* moving,
) noexcept nogil:
    """Set one side's factors, in the lanes that are moving and still miss. Stop the others."""
    cdef lanes gap, misses = FILLED(0.0)
    cdef Py_ssize_t j
    for j in range(J):
        gap = totals[j] * own[j] - wanted[j]
        misses = misses + EXCEEDS(gap * gap, limits[j])
    moving[0] = EXCEEDS(misses * moving[0], FILLED(0.0))
    for j in range(J):
        own[j] = CHOOSE(moving[0], wanted[j] / totals[j], own[j])


cdef inline void scale_table(
    Py_ssize_t J, lanes* table, const lanes* rows, const lanes* columns, double tolerance
) noexcept nogil:
    """Give a table these margins, and keep its odds ratios (Deming & Stephan 1940).

    Where it stops shows in the fifth decimal of a coefficient, so the rule is multgee's: rows and
    columns in turn, until the others are within the tolerance, with the rest left to the last
    category. That would swamp a rare category, so with one the tolerance is relative.
    Five more lines after the table are room to work in.
    """
    cdef Py_ssize_t m = J - 1, j, k, turn
    cdef lanes* u = table + J * J
    cdef lanes* v = u + J
    cdef lanes* limits = v + J  # Squared, for the rows and then the columns.
    cdef lanes* totals = limits + 2 * J
    cdef lanes zero = FILLED(0.0), one = FILLED(1.0), rare = zero, moving = one, total
    for k in range(J):
        u[k] = v[k] = one
        rare = rare + EXCEEDS(FILLED(1e-4), rows[k]) + EXCEEDS(FILLED(1e-4), columns[k])
    for k in range(2 * J):
        total = FILLED(tolerance) * CHOOSE(rare, rows[k] if k < J else columns[k - J], one)
        limits[k] = total * total
    find_totals(J, table, J, 1, v, totals)
    for j in range(J):
        u[j] = rows[j] / totals[j]
    for turn in range(MOST_ROUNDS):
        find_totals(J, table, 1, J, u, totals)
        rescale(J, totals, v, columns, limits + J, &moving)
        find_totals(J, table, J, 1, v, totals)
        rescale(J, totals, u, rows, limits, &moving)
        if not any_lane(&moving):
            break
    for j in range(J):
        for k in range(J):
            table[j * J + k] = table[j * J + k] * u[j] * v[k]
    for j in range(m):
        total = rows[j]
        for k in range(m):
            total = total - table[j * J + k]
        table[j * J + m] = CHOOSE(rare, table[j * J + m], total)
    for k in range(J):
        total = columns[k]
        for j in range(m):
            total = total - table[j * J + k]
        table[m * J + k] = CHOOSE(rare, table[m * J + k], total)
