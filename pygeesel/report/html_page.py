"""A report as one HTML file, which loads nothing and runs no script."""

from base64 import b64encode
from html import escape

from pygeesel.report.document import Document, Grid, Part, Picture, Prose
from pygeesel.report.text import without_controls

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; break-after: avoid; }
h1, p, figcaption { overflow-wrap: anywhere; }
p { white-space: pre-line; }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 0.85rem; white-space: pre-wrap;
      overflow-wrap: anywhere; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; border-block: 2px solid; font-variant-numeric: tabular-nums; }
thead { border-bottom: 1px solid; }
th, td { padding: 0.2rem 0.7rem; text-align: right; vertical-align: top; }
td { white-space: pre; }
.text { text-align: left; white-space: pre-wrap; }
tbody th { font-weight: normal; }
figure { margin: 1.5rem 0; break-inside: avoid; }
img { max-width: 100%; }
figcaption { color: #555; }
#warnings p { border-left: 4px solid #d55e00; background: #fdf3ec; padding: 0.5rem 0.8rem; }
</style>"""


def html_page(document: Document) -> str:
    title = _text(document.title)
    lines = [_HEAD, f"<title>{title}</title>\n</head>\n<body>\n<h1>{title}</h1>"]
    for section in document.sections:
        anchor = _text(section.heading.lower().replace(" ", "-"))
        lines += [f'<section id="{anchor}">\n<h2>{_text(section.heading)}</h2>']
        lines += [*map(_part, section.parts), "</section>"]
    return "\n".join([*lines, "</body>\n</html>\n"])


def _text(text: str) -> str:
    return escape(without_controls(text))


def _part(part: Part) -> str:
    if isinstance(part, Grid):
        return _table(part)
    if isinstance(part, Picture):
        source, caption = b64encode(part.png).decode(), _text(part.caption)
        width = round(96 * part.inches)
        image = f'<img alt="{caption}" width="{width}" src="data:image/png;base64,{source}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    tag = "p" if isinstance(part, Prose) else "pre"
    return f"<{tag}>{_text(part.text)}</{tag}>"


def _table(grid: Grid) -> str:
    classes = [' class="text"' if is_text else "" for is_text in grid.is_text]

    def row(cells: list[str], is_head: bool) -> str:
        tags = ["th" if is_head or not place else "td" for place in range(len(cells))]
        parts = zip(tags, classes, map(_text, cells), strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{cell}</{tag}>' for tag, kind, cell in parts)}</tr>"

    head, *rest = grid.rows
    body = "\n".join(row(cells, False) for cells in rest)
    table = f"<table>\n<thead>{row(head, True)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    return f'<div class="table">{table}</div>'
