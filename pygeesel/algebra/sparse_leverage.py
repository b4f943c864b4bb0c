"""Powers of I - H where the orthonormal design is a few dense columns beside a CSR array."""

from typing import Any

import numpy as np

from pygeesel.algebra.leverage import FULL_LEVERAGE, by_series, complement_power, lines_of
from pygeesel.arrays import Floats, Indices
from pygeesel.runtime import require_memory, serial_blas

_MANY_ROWS = 256
_SLOWEST_SERIES = 0.98


def corrected_residuals(
    dense: Floats, sparse: Any, residuals: Floats, starts: Indices, power: float
) -> tuple[Floats, Indices]:
    """Multiply each consecutive cluster's residuals by its block of (I - H)^power.

    H is ``dense dense' + sparse sparse'``. Also return the clusters that alone decide a direction.
    Their residuals are zero in it.
    """
    from scipy import sparse as sp

    light = by_series(dense.__getitem__, residuals, starts, power, sparse)
    freed, alone = light.residuals, [np.empty(0, np.intp)]
    with serial_blas():
        left = np.ones(len(light.heavy), dtype=bool)
        for place in np.flatnonzero(np.diff(starts)[light.heavy] > _MANY_ROWS):
            own = slice(*starts[light.heavy[place] :][:2])
            left[place] = not _by_long_series(dense[own], sparse[own], freed[own], power)
        for rows in lines_of(starts, light.heavy[left], dense.shape[1] + 1):
            flat = rows.ravel()
            basis = _apart(sp.hstack([sp.csr_array(dense[flat]), sparse[flat]], "coo"), len(rows))
            freed[rows], is_alone = _by_eigenvalues(basis, freed[rows], power)
            alone.append(starts.searchsorted(rows[is_alone, 0]))
    return freed, np.sort(np.concatenate(alone))


def _by_long_series(dense: Floats, sparse: Any, residuals: Floats, power: float) -> bool:
    """Correct one large cluster in place, if a bound closer than the kernel's lets the series end.

    Such a cluster can have thousands of levels, which its eigenvalues would take minutes over.
    """
    sizes = abs(sparse)
    bound = (
        np.linalg.eigvalsh(dense.T @ dense).max(initial=0)
        + (sizes.T @ (sizes @ np.ones(sizes.shape[1]))).max()
    )
    if not bound <= _SLOWEST_SERIES:
        return False
    term, order, negligible = residuals.copy(), 0, 1e-16 * (1 - bound) * np.linalg.norm(residuals)
    while np.linalg.norm(term) > negligible:
        term = (dense @ (term @ dense) + sparse @ (sparse.T @ term)) * (order - power) / (order + 1)
        residuals += term
        order += 1
    return True


def _apart(whole: Any, count: int) -> Any:
    """Give each of these equal clusters its own copy of the columns that it uses."""
    from scipy import sparse as sp

    n, p = whole.shape
    owner = whole.row.astype(np.int64) // (n // count)
    used, place = np.unique(owner * p + whole.col, return_inverse=True)
    place -= used.searchsorted(np.arange(count) * p)[owner]
    width = int(place.max()) + 1
    return sp.csr_array((whole.data, (whole.row, owner * width + place)), (n, count * width))


def _by_eigenvalues(basis: Any, residuals: Floats, power: float) -> tuple[Floats, np.ndarray]:
    """Correct a line of residuals for each block of a block-diagonal basis."""
    count, is_small = len(residuals), basis.shape[0] <= basis.shape[1]
    order = min(basis.shape) // count
    require_memory(40 * count * order**2, "the leverage of these clusters", "Use 'robust'.")
    # Q Q' and Q'Q have the same eigenvalues, so take the smaller of the two.
    cells = (basis @ basis.T if is_small else basis.T @ basis).tocoo()
    blocks = np.zeros((count * order, order))
    blocks[cells.row, cells.col % order] = cells.data
    leverage, axes = np.linalg.eigh(blocks.reshape(count, order, order))
    gain, pulls = complement_power(leverage, power) - 1, residuals
    if not is_small:
        gain /= np.maximum(leverage, 1e-16)
        pulls = (basis.T @ residuals.ravel()).reshape(count, order)
    change = np.einsum("gik,gk->gi", axes, gain * np.einsum("gik,gi->gk", axes, pulls))
    if not is_small:
        change = (basis @ change.ravel()).reshape(residuals.shape)
    return residuals + change, leverage[:, -1] > FULL_LEVERAGE
