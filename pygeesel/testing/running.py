"""Run a script with ``Rscript``, in a folder of its own and with a time limit."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pygeesel.errors import MissingExtraError, PygeeselError
from pygeesel.inference.rscript import Script, write_folder
from pygeesel.report.text import without_controls
from pygeesel.testing.answers import Answers, hand_over, read_answers

_LACKS_PACKAGE = 86
_MOST_LINES_QUOTED = 8
_TO_SEE = "fit.to_r(folder) writes the script, to run by hand."


class RError(PygeeselError):
    """R stopped with an error, or did not answer in time."""


def find_rscript(rscript: str | os.PathLike[str] | None) -> str:
    """Return the path of the program given, or else of the ``Rscript`` on the PATH."""
    found = shutil.which("Rscript" if rscript is None else os.path.expanduser(rscript))
    if found is None and rscript is not None:
        raise MissingExtraError(f"{os.fspath(rscript)} is not a program. Give the path of Rscript.")
    if found is None:
        raise MissingExtraError(
            "Checking against R needs Rscript, which is not on the PATH. Install R, and put the "
            "folder that holds Rscript on the PATH."
        )
    return os.path.abspath(found)


def prepare(script: Script, folder: Path) -> Path:
    """Write the script, between a check of its packages and the code that hands over."""
    checks = "".join(
        f'if (!requireNamespace("{name}", quietly = TRUE)) '
        f'{{ message("Lacking {name}"); quit(status = {_LACKS_PACKAGE}) }}\n'
        for name in script.packages
    )
    return write_folder(replace(script, text=checks + script.text + hand_over(script)), folder)


def run(script: Script, rscript: str, timeout: float) -> Answers:
    """Return R's answers."""
    with tempfile.TemporaryDirectory(prefix="pygeesel-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        command = [rscript, "--vanilla", prepare(script, folder).name]
        code = _wait_for(command, folder, timeout)
        if code == 0 and (answers := read_answers(folder)) is not None:
            return answers
        log = (folder / "errors.txt").read_text("utf-8", "replace")
    if code == _LACKS_PACKAGE and (lacking := re.search(r"^Lacking (\w+)$", log, re.MULTILINE)):
        raise MissingExtraError(
            f"Checking this fit needs the R package {lacking[1]}. "
            f'In R, run: install.packages("{lacking[1]}")'
        )
    lines = log[max(log.find("Error"), 0) :].replace("Execution halted", "").strip().splitlines()
    said = "".join(f"\n  {without_controls(line)[:200]}" for line in lines[:_MOST_LINES_QUOTED])
    how = "gave no answers" if code == 0 else "crashed" if code < 0 else "stopped with an error"
    raise RError(f"R {how}, so nothing was compared. {_TO_SEE}{said}")


def _wait_for(command: list[str], folder: Path, timeout: float) -> int:
    # R's own temporary files go in the folder too, since an R that is killed leaves them.
    environment = {**os.environ, "LANGUAGE": "en", "TMPDIR": str(folder)}
    with open(folder / "errors.txt", "wb") as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                start_new_session=True,
            )
        except OSError as error:
            raise RError(f"Cannot start {command[0]}: {error.strerror or error}.") from error
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        raise RError(
            f"R did not finish in {timeout:g} seconds, and was stopped. If the model is large, "
            "raise timeout=. R's gee and geeglm can also loop for ever on a fit that diverges."
        ) from None
    finally:
        if process.poll() is None:
            _stop(process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End Rscript with whatever it started."""
    with suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()
