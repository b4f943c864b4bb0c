"""The library's advice, such as ``id_runs=True``, as options of the running command."""

import ast
import re
import shlex

import click

_LITERAL = r"""(?:'[^'\n]*'|"[^"\n]*"|True|False|-?\d+(?:\.\d+)?(?:e-?\d+)?)"""
_KEYWORD = re.compile(rf"(?<![\w'\"=])(\w+)=({_LITERAL}|[\[(]{_LITERAL}(?:, {_LITERAL})*[\])])?")
# Advice that is more than a keyword. Each becomes one, or says that it needs Python.
_PHRASES = {
    r"summary\((vcov='\w+'), cluster=\.\.\.\)": r"\1 --cluster COLUMN",
    r"(?:summary|update)\((\w+='[\w-]+')\)": r"\1",
    r"(?<=vcov='CR2', or )('mancl-derouen')": r"vcov=\1",
    r"type='wald'": "vcov='model'",
    r"Clusters go in id=,": "Clusters go in --id,",
    r"id=(?= to gee or geeglm)": "--id",
    r"fit\.to_r\(folder\)(?! in Python)": "fit.to_r(folder) in Python",
    r"R, a correlation matrix, or zcor, with a row for each pair of rows": "--fixed FILE",
    r"merge_sites=False": "--no-merge-sites",
    r"(?<=\. )Your own functions go in env=\.": "Compute it as a column of the file.",
    r"\b(sensitivity|residuals)\(\)(?! in Python)": r"\1() in Python",
    r"\b(contrasts|env)=(?=[ .])(?! in Python)": r"\1= in Python",
}


def _parameter(name: str) -> click.Option | None:
    parameters = click.get_current_context().command.params
    return next((p for p in parameters if p.name == name and isinstance(p, click.Option)), None)


def as_option(name: str, value: object) -> str:
    """A keyword argument of the library, as it is typed on the command line."""
    parameter = _parameter(name)
    if parameter is None:
        return f"{name}={value!r}"
    flag = parameter.opts[0]
    if parameter.is_flag:
        return parameter.secondary_opts[0] if parameter.secondary_opts and not value else flag
    words = [shlex.quote(str(v)) for v in (value if isinstance(value, list | tuple) else [value])]
    return (
        " ".join(f"{flag} {word}" for word in words)
        if parameter.multiple
        else f"{flag} {' '.join(words)}"
    )


def rephrased(message: str) -> str:
    """Respell the fixed phrases alone."""
    for phrase, plainer in _PHRASES.items():
        message = re.sub(phrase, plainer, message)
    return message


def reworded(message: str) -> str:
    """Respell a message. Doing so twice changes nothing more."""
    message, is_study = rephrased(message), _parameter("settings") is not None

    def reword(found: re.Match[str]) -> str:
        parameter = _parameter(found[1])
        if found[2] is None:
            is_bare = parameter is not None and re.match(r"[ ,.;]|$", message[found.end() :])
            return parameter.opts[0] if parameter and is_bare else found[0]
        try:
            value = ast.literal_eval(found[2])
        except (SyntaxError, ValueError):
            return found[0]
        if parameter is None:
            is_advice = re.search(r"\b(Use|use|Give|or|with) $", message[: found.start()])
            is_setting = is_study and is_advice and not isinstance(value, list | tuple)
            return f"--set {shlex.quote(f'{found[1]}={value}')}" if is_setting else found[0]
        if value is False and not parameter.secondary_opts:
            return f"no {parameter.opts[0]}"
        return as_option(found[1], value)

    return _KEYWORD.sub(reword, message)
