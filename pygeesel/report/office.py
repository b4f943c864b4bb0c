"""A report as a Word document or an Excel workbook."""

import io
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pygeesel.errors import import_extra
from pygeesel.io.export import workbook
from pygeesel.report.document import LONG_CELL, Document, Grid, Picture, Prose, Verbatim
from pygeesel.report.text import without_controls

_TEXT_INCHES = 6.7


def word_document(document: Document) -> bytes:
    docx = import_extra("docx", "tables", "A Word file")
    from docx.shared import Inches, Pt

    file = docx.Document()
    file.core_properties.author = file.core_properties.comments = ""
    page = file.sections[0]
    page.left_margin = page.right_margin = Inches(0.9)
    file.add_heading(without_controls(document.title), 1)
    for section in document.sections:
        file.add_heading(section.heading, 2)
        for part in section.parts:
            if isinstance(part, Picture):
                file.add_picture(io.BytesIO(part.png), width=Inches(min(part.inches, _TEXT_INCHES)))
                file.add_paragraph(without_controls(part.caption), "Caption")
            elif isinstance(part, Grid):
                for rows, is_text in part.panels():
                    _fill(file.add_table(0, len(is_text), "Light List"), rows, is_text)
                    file.add_paragraph()
            else:
                run = file.add_paragraph().add_run(without_controls(part.text))
                if isinstance(part, Verbatim):
                    run.font.name, run.font.size = "Courier New", Pt(8.5)
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _fill(table: Any, rows: list[list[str]], is_text: list[bool]) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    lengths = [min(LONG_CELL, max(map(len, column))) + 4 for column in zip(*rows, strict=True)]
    table.autofit = False
    for column, length in zip(table.columns, lengths, strict=True):
        column.width = Inches(length * min(0.08, _TEXT_INCHES / sum(lengths)))
    for texts in rows:
        for cell, text, is_left in zip(table.add_row().cells, texts, is_text, strict=True):
            cell.paragraphs[0].add_run(text).font.size = Pt(9)
            if not is_left:
                cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT


def excel_workbook(document: Document) -> bytes:
    """The main table, then the text, then the other tables: a sheet each."""
    notes = pd.DataFrame(list(_notes(document)), columns=["Section", document.title])
    parts = [part for section in document.sections for part in section.parts]
    others = [part for part in parts if isinstance(part, Grid) and part is not document.main]
    grids = [document.main, Grid("Notes", notes), *others]
    return workbook([(grid.name, grid.frame) for grid in grids])


def _notes(document: Document) -> Iterator[tuple[str, str]]:
    for section in document.sections:
        for part in section.parts:
            if isinstance(part, Prose | Verbatim):
                yield from (
                    (section.heading, line) for line in part.text.split("\n") if line.strip()
                )
