"""The command line. Numerical libraries load only once a command runs, so help is instant."""

from typing import Any

import click

from pygeesel import __version__
from pygeesel.cli.describe import describe
from pygeesel.cli.gee_variants import alr, nominal, ordinal, wglmgee
from pygeesel.cli.models import gee, geeglm, glm, spatial
from pygeesel.cli.selection import demo, select
from pygeesel.cli.studies import study

__all__ = ["main"]


class _Group(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows, click would read the ~, * and %% of a formula as a shell does.
        return super().main(*arguments, **{"windows_expand_args": False, **options})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # Few remember the capitals of ordLORgee.
        return {name.lower(): each for name, each in self.commands.items()}.get(cmd_name.lower())


@click.group(
    cls=_Group,
    commands=[
        demo,
        describe,
        select,
        glm,
        gee,
        geeglm,
        ordinal,
        nominal,
        wglmgee,
        alr,
        spatial,
        study,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  pygeesel demo --save-data trial.csv
  pygeesel describe trial.csv --id subject
  pygeesel select trial.csv 'y ~ lbase + trt' --id subject --family poisson
  pygeesel select --help

\b
Exit codes:
  0  done                            5  done, but the fit did not converge
  2  the command is misspelled       6  an optional library, or R, is missing
  3  bad file, data or formula       7  done, but --check-r found other numbers in R
  4  the model cannot be fitted      8  done, but --check-r could not compare""",
)
@click.version_option(__version__, prog_name="pygeesel")
def main() -> None:
    """Fit R's GLMs and GEEs to a data file, and choose a working correlation."""
