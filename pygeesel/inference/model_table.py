"""Fits side by side, laid out by maketables, with users' text escaped for each format."""

import copy
import io
import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from pygeesel.errors import DataError, choose, import_extra
from pygeesel.inference.fit import Fit, any_analysis
from pygeesel.inference.table_protocol import TableColumn, TableProtocol, table_column
from pygeesel.io.atomic import write_atomic
from pygeesel.report import tables
from pygeesel.report.latex import escape_latex
from pygeesel.report.text import for_console, without_controls

_MOST_DECIMALS = 8


class _Verbatim(TableProtocol):
    """A column whose names stay as they are, since ModelTable escapes them."""

    def __init__(self, column: TableColumn) -> None:
        self._column = column

    @cached_property
    def _table_column(self) -> TableColumn:
        return self._column

    def _table_text(self, text: str) -> str:
        return without_controls(" ".join(text.splitlines()))

    def _table_label(self, text: str) -> str:
        return self._table_text(text)


class ModelTable:
    """Fits side by side, from :func:`model_table`. It prints as text, and as HTML in a notebook."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def to_html(self) -> str:
        """Return the table as HTML."""
        return str(self._table.make(type="gt").as_raw_html())

    def to_latex(self) -> str:
        """Return the table as LaTeX; it needs booktabs, makecell, tabularx and threeparttable."""
        table = copy.copy(self._table)
        table.df = table.df.astype(object).map(escape_latex)
        table.df = table.df.rename(index=escape_latex, columns=escape_latex)
        table.notes = escape_latex(table.notes)
        table.caption = table.caption and escape_latex(table.caption)
        return str(table.make(type="tex"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ``.html``, ``.tex`` or Word ``.docx`` file, all or nothing."""
        writers = {".html": self._page, ".tex": self.to_latex, ".docx": self._word}
        content: Any = writers[choose("file type", Path(path).suffix.lower(), writers)]()
        write_atomic(path, content)

    def _page(self) -> str:
        return f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Models</title>\n{self.to_html()}\n'

    def _word(self) -> bytes:
        self._table.make(type="docx").save(buffer := io.BytesIO())
        return buffer.getvalue()

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        frame = self._table.df
        labels, rows = [], []
        for label, cells in zip(frame.index.get_level_values(-1), frame.to_numpy(), strict=True):
            parts = [str(cell).split("\n") for cell in cells]
            for line in range(max(map(len, parts))):
                labels.append("" if line else label)
                rows.append([part[line].strip() if line < len(part) else "" for part in parts])
        heads = [" ".join(head) if isinstance(head, tuple) else head for head in frame.columns]
        lines = tables.matrix(pd.DataFrame(rows, labels, heads), gap=2, right=True)
        caption = [self._table.caption] if self._table.caption else []
        return for_console("\n".join([*caption, *map(str.rstrip, lines), self._table.notes]))


def _number_format(columns: list[TableColumn], are_ratios: bool) -> str:
    """Three decimals, or as many as the smallest standard error needs to show two digits."""
    errors = pd.concat([column.coefficients["se"] for column in columns])
    if not (least := errors[errors > 0].min()) < 0.0005:
        return ".3f"
    decimals = 1 - math.floor(math.log10(least))
    # Ratios lie near 1, where an exponent would not help.
    return f".{decimals}f" if decimals <= _MOST_DECIMALS or are_ratios else ".3e"


def model_table(
    *fits: Fit | Sequence[Fit],
    exponentiate: bool = False,
    vcov: str | Sequence[str | None] | None = None,
    cluster: Any = None,
    **options: Any,
) -> ModelTable:
    """Lay fits side by side, for HTML, LaTeX or Word. It needs the ``tables`` extra.

    Parameters
    ----------
    *fits
        Any of pygeesel's fits, or a list of them. Aliased coefficients are left out, and
        the stars are R's.
    exponentiate : bool
        Show odds or rate ratios, with their Wald intervals.
    vcov : str or list, optional
        The covariance type for all the fits, or one for each.
    cluster : str or array, optional
        The groups of a glm's clustered covariance.
    **options
        For ``maketables.ETable``, such as ``labels``, ``keep``, ``model_heads``, ``caption``,
        ``notes`` and ``coef_fmt``. Their text is shown as it is, never read as markup.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ I(lbase^2)", "poisson", pg.datasets.epilepsy())
    >>> r"I(lbase\\textasciicircum{}2)" in pg.model_table(fit).to_latex()
    True
    """
    maketables = import_extra("maketables", "tables", "A model table")
    models: list[Any] = [
        one for fit in fits for one in (fit if isinstance(fit, list | tuple) else [fit])
    ]
    types: list[Any] = list(vcov) if isinstance(vcov, list | tuple) else [vcov] * len(models)
    if not models or not all(isinstance(model, Fit) for model in models):
        raise DataError("model_table() takes one or more fits, such as those of glm() and gee().")
    if len(types) != len(models):
        raise DataError(f"vcov lists {len(types)} types for {len(models)} fits. Give one for each.")
    columns = [
        table_column(model, any_analysis(model), type, cluster, exponentiate)
        for model, type in zip(models, types, strict=True)
    ]
    shown = _number_format(columns, exponentiate)
    # maketables would otherwise read brackets and :: in R's names as another package's syntax.
    options = {"cat_template": "", "signif_code": [0.001, 0.01, 0.05]} | options
    if exponentiate and "coef_fmt" not in options:
        options["coef_fmt"] = f"b:{shown} \n (ci95l:{shown}, ci95u:{shown})"
        options.setdefault("notes", "Exponentiated coefficients, with 95% Wald intervals.")
    if shown != ".3f":
        options.setdefault("coef_fmt", f"b:{shown}* \n (se:{shown})")
    try:
        return ModelTable(maketables.ETable(list(map(_Verbatim, columns)), **options))
    except (TypeError, ValueError) as error:
        raise DataError(f"maketables refused the options: {error}") from error
