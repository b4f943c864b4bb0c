"""``compare_with_r`` and ``assert_matches_r``."""

import os
from pathlib import Path

from pygeesel.arguments import positive
from pygeesel.errors import DataError, MissingExtraError
from pygeesel.inference.fit import Fit, r_script
from pygeesel.io.atomic import check_writable
from pygeesel.testing.comparison import RComparison
from pygeesel.testing.records import read_record, write_record
from pygeesel.testing.running import find_rscript, run

_Path = str | os.PathLike[str]


def compare_with_r(
    fit: Fit, record: _Path | None = None, *, timeout: float = 300, rscript: _Path | None = None
) -> RComparison:
    """Fit the same model in R, and put each quantity beside R's.

    It runs the script of :meth:`Fit.to_r` with ``Rscript``. Where pygeesel differs from R on
    purpose, the script allows for that, and the result names the difference.

    Parameters
    ----------
    fit : Fit
    record : path, optional
        A JSON file for R's answers. If it exists, it is read and R is not needed. Otherwise R is
        run, and the file is written.
    timeout : float
        The seconds after which R is stopped.
    rscript : path, optional
        The program to run; by default, the ``Rscript`` on the PATH.

    Returns
    -------
    RComparison

    Raises
    ------
    DataError
        If R has no counterpart of the fit, or the record is stale, damaged or too new.
    MissingExtraError
        If R, or a package that the script needs, is not installed.
    RError
        If R stops with an error, or does not finish in time.
    """
    timeout, script = positive("timeout", timeout), r_script(fit)
    if record is None:
        return RComparison(fit, script, run(script, find_rscript(rscript), timeout))
    if not isinstance(record, str | os.PathLike):
        raise DataError(f"record must be the path of a JSON file, not {type(record).__name__}.")
    path = Path(os.path.expanduser(record))
    if os.path.exists(path):
        return RComparison(fit, script, read_record(path, script))
    check_writable(path)
    try:
        answers = run(script, find_rscript(rscript), timeout)
    except MissingExtraError as error:
        raise MissingExtraError(f"The record {path} does not exist yet. {error}") from None
    write_record(path, script, answers)
    return RComparison(fit, script, answers)


def assert_matches_r(
    fit: Fit, record: _Path | None = None, *, timeout: float = 300, rscript: _Path | None = None
) -> None:
    """Raise an ``AssertionError``, with the table, unless the fit matches R's.

    The arguments and the other errors are those of :func:`compare_with_r`.
    """
    __tracebackhide__ = True  # pytest then points at the user's test.
    comparison = compare_with_r(fit, record, timeout=timeout, rscript=rscript)
    if not comparison.matches:
        raise AssertionError(f"The fit does not match R's.\n\n{comparison}")
