"""A report as a LaTeX document that pdflatex, xelatex and lualatex all compile."""

import re
import unicodedata

from pygeesel.report.document import LONG_CELL, Document, Grid, Part, Prose, Verbatim
from pygeesel.report.latex import escape_latex
from pygeesel.report.text import without_controls

_PREAMBLE = r"""\documentclass[10pt]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{iftex,array,booktabs,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\setlength{\LTleft}{0pt}
\raggedright
% \glyph{character}{substitute} prints the substitute if the font lacks the character.
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
  \DeclareRobustCommand{\glyph}[2]{#2}
\else
  \DeclareRobustCommand{\glyph}[2]{\iffontchar\font`#1 #1\else#2\fi}
\fi
\begin{document}"""
_ROWS_A_PAGE = 25
_SIGNS = {
    "\N{LESS-THAN OR EQUAL TO}": r"\le",
    "\N{GREATER-THAN OR EQUAL TO}": r"\ge",
    "\N{NOT EQUAL TO}": r"\ne",
    "\N{MINUS SIGN}": "-",
    "\N{INFINITY}": r"\infty",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_GREEK += " tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
# Beyond ASCII, the T1 and TS1 encodings have these letters and signs.
_UNSAFE = re.compile(
    "[^\n -~\xa1-\xac\xae-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e"
    "\u0218-\u021b\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac]"
)


def latex_page(document: Document) -> str:
    """Pictures are left out, as they would be other files."""
    lines = [_PREAMBLE, rf"{{\Large\bfseries {_text(document.title)}\par}}"]
    for section in document.sections:
        if parts := list(filter(None, map(_part, section.parts))):
            lines += [rf"\section*{{{_text(section.heading)}}}", *parts]
    return "\n\n".join([*lines, "\\end{document}\n"])


def _text(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(without_controls(text).split()))
    straight = {ord("'"): r"\textquotesingle{}", ord('"'): r"\textquotedbl{}"}
    return _UNSAFE.sub(_glyph, escape_latex(text).translate(straight))


def _glyph(found: re.Match[str]) -> str:
    character = found[0]
    if unicodedata.category(character)[0] == "C":
        return f"{{[}}U+{ord(character):04X}]"
    name, sign = unicodedata.name(character, "").replace("LAMDA", "LAMBDA"), _SIGNS.get(character)
    if letter := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        word = letter[2].lower() if letter[1] == "SMALL" else letter[2].capitalize()
        sign = "\\" + word if word in _GREEK.split() else None
    substitute = rf"\ensuremath{{{sign}}}" if sign else f"[U+{ord(character):04X}]"
    return rf"\glyph{{{character}}}{{{substitute}}}"


def _part(part: Part) -> str:
    if isinstance(part, Grid):
        return "\n\n".join(_table(*panel) for panel in part.panels())
    if isinstance(part, Prose):
        return "\\newline\n".join(_text(line) for line in part.text.splitlines() if line.strip())
    if isinstance(part, Verbatim):
        # Not the verbatim environment, which a user's text could end.
        lines = (
            r"\ ".join(map(_text, line.expandtabs().split(" "))) for line in part.text.split("\n")
        )
        body = "\n".join(rf"\mbox{{}}{line}\par" for line in lines)
        return f"{{\\ttfamily\\small\\setlength{{\\parskip}}{{0pt}}\n{body}}}"
    return ""


def _table(rows: list[list[str]], is_text: list[bool]) -> str:
    lengths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    room = 1 - sum(length + 3 for length in lengths if length <= LONG_CELL) / 95
    share = max(0.25, room / max(1, sum(length > LONG_CELL for length in lengths)) - 0.03)
    wrapped = rf">{{\raggedright\arraybackslash}}p{{{share:.2f}\linewidth}}"
    kinds = [
        wrapped if length > LONG_CELL else "l" if left else "r"
        for length, left in zip(lengths, is_text, strict=True)
    ]
    head, *body = (" & ".join(map(_cell, row)) + r" \\" for row in rows)
    # A longtable needs a second run to line up its heading, so it serves only where it must.
    name, repeat = ("longtable", r"\endhead") if len(body) > _ROWS_A_PAGE else ("tabular", "")
    start = [rf"\begin{{{name}}}{{{''.join(kinds)}}}", r"\toprule", head, rf"\midrule{repeat}"]
    return "\n".join([*start, *body, r"\bottomrule", rf"\end{{{name}}}"])


def _cell(text: str) -> str:
    is_negative = re.fullmatch(r"-(\d[\d.,e+-]*|Inf)( [*=])?", text.strip())
    return "$-$" + _text(text.strip()[1:]) if is_negative else _text(text)
