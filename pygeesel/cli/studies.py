"""``pygeesel study``."""

from __future__ import annotations

import textwrap
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

import pygeesel as pg
from pygeesel.cli.command import Command, given, option
from pygeesel.cli.outputs import Outputs, output_options

if TYPE_CHECKING:
    from pygeesel.cli.reports import Report
    from pygeesel.studies import Study

_WORDS = {"true": True, "false": False, "none": None}


def _value(text: str) -> object:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _WORDS.get(text.lower(), text)


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets, since a family may be an R call."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


def _settings(context: click.Context, _: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    own = {parameter.name: parameter.opts[0] for parameter in context.command.params}
    settings: dict[str, Any] = {}
    for text in texts:
        name, _equals, listed = text.partition("=")
        name, items = name.strip().replace("-", "_"), _items(listed)
        if not name or not all(items):
            raise click.BadParameter(f"{text!r} is not of the form NAME=VALUE or NAME=A,B.")
        if name in ("reps", "seed", "workers", "executor", "checkpoint", "progress"):
            raise click.BadParameter(f"{name} has its own option, {own[name]}.")
        if name in settings:
            raise click.BadParameter(f"{name} is set twice. List its values once: {name}=A,B.")
        values = [_value(item) for item in items]
        settings[name] = values if len(values) > 1 else values[0]
    return settings


@click.command(
    cls=Command,
    epilog="""\b
Examples:
  pygeesel study
  pygeesel study zhu-binary --reps 200 --seed 1 --csv shares.csv --plot shares.png
  pygeesel study selection --set family=poisson --set n=30,60 --checkpoint run.json""",
)
@click.argument("name", required=False)
@option(
    "--set",
    "settings",
    multiple=True,
    callback=_settings,
    metavar="NAME=A,B",
    help="Change a setting to one value or several. Repeatable.",
)
@option("--reps", type=int, metavar="N", help="Replicates for each setting.")
@option("--seed", type=int, metavar="N", help="By default one is drawn, and printed.")
@option("--workers", type=int, metavar="N", help="Local processes; by default, one for each core.")
@option("--scheduler", "executor", metavar="ADDRESS", help="Run on this Dask scheduler instead.")
@option("--checkpoint", metavar="FILE", help="Keep finished work here, and resume from it.")
@option("--progress/--no-progress", default=None, help="By default, shown on a terminal.")
@output_options("the full table of results")
def study(
    name: str | None, settings: dict[str, Any], progress: bool | None, **arguments: Any
) -> None:
    """Run a simulation study. Without NAME, list the studies."""
    from pygeesel.cli.documents import study_document

    if name is None:
        if settings or given(arguments).keys() - {"json"}:
            raise click.UsageError("Name a study. 'pygeesel study' alone lists them.")
        _list_studies(arguments["json"])
        return
    outputs = Outputs.take(arguments, checkpoint=arguments["checkpoint"])
    result = pg.studies.run(name, **settings, **given(arguments), progress=progress)
    outputs.deliver(
        text=lambda: result,
        document=lambda: study_document(name, result),
        table=lambda: result.table,
        report=lambda: _report(result, is_seeded=arguments["seed"] is not None),
        figure=result.plot,
    )


def _report(result: Study, is_seeded: bool) -> Report:
    from pygeesel.cli.reports import Report
    from pygeesel.report.document import Grid, Section, parts_of
    from pygeesel.report.printout import blocks_of

    heading, *rest = blocks_of(result)
    title, size = heading.lines
    sections = [Section(size, list(parts_of(rest, "Digest")))]
    drawn = [] if is_seeded else ["--seed", str(result.seed)]
    figures = [("The results of each setting.", result.plot)]
    return Report(title, sections, Grid("Results", result.table), figures=figures, drawn=drawn)


def _list_studies(json: bool) -> None:
    from pygeesel.cli.documents import as_json

    presets = pg.studies.presets()
    if json:
        click.echo(as_json({"studies": presets.to_dict("records")}))
        return
    margin = max(map(len, presets["name"])) + 2
    for name, description in zip(presets["name"], presets["description"], strict=True):
        indents = {"initial_indent": name.ljust(margin), "subsequent_indent": " " * margin}
        click.echo(textwrap.fill(description, 80, **indents))
