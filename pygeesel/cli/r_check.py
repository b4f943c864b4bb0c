"""``--check-r``: a fit beside R's, in every output."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from pygeesel.cli.advice import reworded
from pygeesel.cli.command import Exit, option, together
from pygeesel.errors import MissingExtraError, PygeeselError

if TYPE_CHECKING:
    from pygeesel.report.document import Section
    from pygeesel.testing import RComparison

_OTHER_ERRORS = "The standard errors of --vcov or --cluster are not among those checked."

check_r_options = together(
    option(
        "--check-r",
        section="Checking",
        is_flag=True,
        help="Fit the model in R too, with Rscript, and compare the numbers.",
    ),
    option(
        "--r-timeout",
        "timeout",
        section="Checking",
        type=click.FloatRange(0, min_open=True),
        metavar="SECONDS",
        help="Stop R after this long, instead of 300.",
    ),
)


@dataclass(frozen=True)
class RCheck:
    """The outcome of a check: a ``comparison``, or the ``error`` that prevented one, or neither."""

    comparison: RComparison | None = None
    error: PygeeselError | None = None
    notes: tuple[str, ...] = ()

    @staticmethod
    def take(arguments: dict[str, Any]) -> dict[str, float] | None:
        """Remove the options, and look for R before the work starts. None means no check."""
        wanted, timeout = arguments.pop("check_r", False), arguments.pop("timeout", None)
        if not wanted:
            if timeout is not None:
                raise click.UsageError("--r-timeout goes with --check-r.")
            return None
        from pygeesel.testing.running import find_rscript

        find_rscript(None)
        return {} if timeout is None else {"timeout": timeout}

    @classmethod
    def run(cls, fit: Any, options: dict[str, Any] | None, covariance: dict[str, Any]) -> RCheck:
        """Compare. An error waits, so that the fit is still shown."""
        if options is None:
            return cls()
        from pygeesel.testing import compare_with_r

        try:
            return cls(compare_with_r(fit, **options), notes=(_OTHER_ERRORS,) * bool(covariance))
        except PygeeselError as error:
            return cls(error=error)

    @property
    def _failure(self) -> str:
        return f"The fit was not checked against R. {reworded(str(self.error))}"

    def lines(self) -> list[str]:
        from pygeesel.report.printout import text_of

        return [] if self.comparison is None else ["", text_of(self.comparison), *self.notes]

    def document(self) -> dict[str, Any]:
        if self.error is not None:
            return {"r_check": {"matches": None, "error": self._failure}}
        if (found := self.comparison) is None:
            return {}
        facts = {name: getattr(found, name) for name in ("tolerance", "versions", "differences")}
        more = {"notes": self.notes, "table": found.tidy().to_dict("records")}
        return {"r_check": {"matches": found.matches, "error": None, **facts, **more}}

    def sections(self) -> list[Section]:
        from pygeesel.report.document import Grid, Part, Prose, Section

        parts: list[Part] = [] if self.error is None else [Prose(self._failure)]
        if self.comparison is not None:
            from pygeesel.testing.comparison import parts_of

            title, shown, remarks = parts_of(self.comparison)
            table = Grid("Check against R", self.comparison.tidy(), shown)
            parts = [*map(Prose, (f"{title}.", *remarks, *self.notes)), table]
        return [Section("Check against R", parts)]

    def finish(self) -> None:
        """End the command with its exit code, unless all is well."""
        if self.error is not None:
            click.echo(f"Error: {self._failure}", err=True)
            is_missing = isinstance(self.error, MissingExtraError)
            raise click.exceptions.Exit(int(Exit.MISSING_EXTRA if is_missing else Exit.NOT_CHECKED))
        if self.comparison is not None and not self.comparison.matches:
            click.echo("Error: The fit differs from R's, for no documented reason.", err=True)
            raise click.exceptions.Exit(Exit.DIFFERS_FROM_R.value)
