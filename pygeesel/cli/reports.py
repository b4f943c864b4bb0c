"""What every report has: its warnings first, and last the way to make it again."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pygeesel import __version__
from pygeesel.cli.command import as_typed, warnings_so_far
from pygeesel.cli.inputs import Data
from pygeesel.errors import MissingExtraError, PygeeselError, import_extra, warn
from pygeesel.report.document import Document, Grid, Part, Picture, Prose, Section, Verbatim
from pygeesel.report.html_page import html_page
from pygeesel.report.latex_page import latex_page
from pygeesel.report.office import excel_workbook, word_document

_WRITERS: dict[str, Callable[[Document], str | bytes]] = {
    "html": html_page,
    "htm": html_page,
    "tex": latex_page,
    "docx": word_document,
    "xlsx": excel_workbook,
}
_DOTS_PER_INCH = 150


@dataclass(frozen=True)
class Report:
    """``figures`` are drawn under their captions, in the formats that hold pictures.

    ``drawn`` has the options, such as a seed, that the run chose for itself. ``hints``
    stand among the warnings.
    """

    title: str
    sections: Sequence[Section]
    main: Grid
    data: Data | None = None
    figures: Sequence[tuple[str, Callable[[], Any]]] = ()
    printout: str = ""
    drawn: Sequence[str] = ()
    hints: Sequence[str] = ()

    def content(self, extension: str) -> str | bytes:
        """Return the file of that extension."""
        pictures = self._pictures() if self.figures and extension not in ("tex", "xlsx") else []
        sections = [
            Section("Warnings", [Prose(text) for text in (*warnings_so_far(), *self.hints)]),
            *self.sections,
            Section("Plots", pictures),
            Section("Printout", [Verbatim(self.printout.strip("\n"))] if self.printout else []),
            Section("To make this report again", self._recipe()),
        ]
        shown = [section for section in sections if section.parts]
        return _WRITERS[extension](Document(self.title, shown, self.main))

    def _pictures(self) -> list[Part]:
        try:
            import_extra("matplotlib", "plot", "A report with plots").use("agg")
        except MissingExtraError as error:
            warn(f"The plots are left out. {error}")
            return []
        from matplotlib import pyplot

        pictures: list[Part] = []
        for caption, draw in self.figures:
            try:
                figure = draw()
            except PygeeselError as error:
                warn(f"A plot is left out. {error}")
                continue
            figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
            pyplot.close(figure)
            pictures.append(Picture(buffer.getvalue(), figure.get_figwidth(), caption))
        return pictures

    def _recipe(self) -> list[Part]:
        parts: list[Part] = [
            Prose(f"This command made it, with pygeesel {__version__}:"),
            Verbatim(as_typed(*self.drawn)),
        ]
        if self.data is not None and (digest := self.data.fingerprint()):
            parts += [Prose("The SHA-256 checksum of the data file was:"), Verbatim(digest)]
        return parts
