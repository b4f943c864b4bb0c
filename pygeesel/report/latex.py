"""Users' text as LaTeX that prints it."""

import re

_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # At the start of a row, this would be an argument of the line break before it.
        "[": "{[}",
    }
)


def escape_latex(text: object) -> str:
    """Return LaTeX that prints ``text`` and does nothing else."""
    # Fonts join a doubled hyphen, comma or quote into one other character.
    escaped = re.sub(r"([-,'])(?=\1)", r"\1{}", str(text).translate(_ESCAPES))
    return "{}" + escaped if escaped.startswith("*") else escaped
