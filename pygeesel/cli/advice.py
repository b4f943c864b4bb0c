"""The library's advice, such as ``id_runs=True``, as options of the running command."""

import ast
import re
import shlex

import click

_LITERAL = r"""(?:'[^'\n]*'|"[^"\n]*"|True|False|-?\d+(?:\.\d+)?(?:e-?\d+)?)"""
_KEYWORD = re.compile(rf"(?<![\w'\"=])(\w+)=({_LITERAL}|[\[(]{_LITERAL}(?:, {_LITERAL})*[\])])?")
# Arguments that a message names without a value, where the words beside them leave no doubt.
_BARE = re.compile(
    r"(?<![\w'\"-])(?:LOR(?:str|term|em)\b(?!=)|corr(?=, its)|method(?= out\b)"
    r"|(?:subcluster|repeated|link|waves)(?= (?:is used only|goes with|must be))"
    r"|(?:(?<=needs )|(?<=[Rr]aise )|(?<=leave out )|(?<=visits in ))"
    r"(?:subcluster|repeated|maxiter|maxit)\b(?=[,.;]| or ))"
)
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
    r"\blevel=['\"](observations|clusters)['\"]": r"--weight-level \1",
    r"fit in memory with data\.compute\(\)": "fit a single file",
    r"a column of the Dask frame": "a column of the files",
    r"dask\.config\.set\(temporary_directory=\.\.\.\)": "DASK_TEMPORARY_DIRECTORY",
    r"Unknown level(?= '.*'observations')": "Unknown --weight-level",
    r"(?<=with )geeglm\(family='binomial'\)": "geeglm --family binomial",
    r", or make the column an ordered pandas\.Categorical": "",
    r"(?<=family='ordinal' or )'nominal'": "nominal",
    r"(?<=dropout): (subjects\.merge\()": r". In pandas: \1",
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

    def flag(found: re.Match[str]) -> str:
        parameter = _parameter(found[0])
        return found[0] if parameter is None else parameter.opts[0]

    return _BARE.sub(flag, _KEYWORD.sub(reword, message))
