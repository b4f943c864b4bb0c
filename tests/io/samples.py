"""A frame as the bytes of each binary format."""

import io
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd


def workbook(**sheets):
    import openpyxl

    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def _rows(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def _xls(frame):
    import xlwt

    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    date, general = xlwt.easyxf(num_format_str="YYYY-MM-DD"), xlwt.easyxf()
    for row, values in enumerate(_rows(frame)):
        for column, value in enumerate(values):
            sheet.write(row, column, value, date if isinstance(value, pd.Timestamp) else general)
    book.save(content)
    return content.getvalue()


def _feather(frame):
    import pyarrow as pa

    table, content = pa.Table.from_pandas(frame), io.BytesIO()
    with pa.ipc.new_file(content, table.schema) as writer:
        writer.write(table)
    return content.getvalue()


def _statistical(format, frame, **settings):
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        getattr(pyreadstat, f"write_{format}")(frame, path, **settings)
        return path.read_bytes()


WRITERS = {
    "xlsx": lambda frame: workbook(data=_rows(frame)),
    "xls": _xls,
    "parquet": lambda frame: frame.to_parquet(),
    "feather": _feather,
    "dta": partial(_statistical, "dta"),
    "sav": partial(_statistical, "sav"),
    "zsav": partial(_statistical, "sav", compress=True),
    "xpt": partial(_statistical, "xport"),
}
