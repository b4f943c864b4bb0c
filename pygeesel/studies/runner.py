"""The one runner behind every study."""

import os
import secrets
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from pygeesel.arguments import whole
from pygeesel.errors import DataError, FitError, PygeeselError, warn
from pygeesel.studies.batch import Batch, prepared, shared_rng
from pygeesel.studies.checkpoint import Ledger, read_checkpoint, write_checkpoint
from pygeesel.studies.executors import Dispatch, check_executor, dispatcher
from pygeesel.studies.result import Study
from pygeesel.studies.scenario import Scenario
from pygeesel.studies.tally import missing_batches, with_batch

SAVE_SECONDS = 1.0
WORK_PER_SAVE = 50  # A slow disk gets fewer saves.

CheckpointPath = str | os.PathLike[str] | None


def run_study(
    scenarios: Iterable[Scenario],
    *,
    reps: int,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: CheckpointPath = None,
    progress: bool | None = None,
) -> Study:
    """Run ``reps`` replicates of each distinct setting. ``pg.studies`` describes the options."""
    settings = list(dict.fromkeys(scenarios))
    reps = whole("reps", reps, 1)
    seed = None if seed is None else whole("seed", seed, 0)
    check_executor(executor, workers)
    path = _resolved(checkpoint)
    if path is not None and os.path.exists(path):
        ledger = read_checkpoint(path, settings, reps, seed)
    else:
        seed = secrets.randbits(32) if seed is None else seed
        ledger = Ledger(settings, reps, seed, [()] * len(settings))

    if ledger.finished < reps * len(settings):
        _check_settings(ledger)
        with dispatcher(executor, workers) as dispatch:
            if path is not None:  # Shows now, not after the work, that the file can be written.
                write_checkpoint(path, ledger)
            _finish_or_save(ledger, dispatch, path, progress)

    tallies = [tally for (tally,) in ledger.pieces]
    hopeless = [(s, t) for s, t in zip(settings, tallies, strict=True) if t.failed == reps]
    if hopeless:
        scenario, tally = hopeless[0]
        warn(
            f"Every replicate failed in {len(hopeless)} of {len(settings)} settings, such as "
            f"{scenario.label()}: {next(iter(tally.failures)).rstrip('.')}. See .failures."
        )
    return Study(settings, tallies, ledger.seed)


def _resolved(checkpoint: object) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise DataError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    return Path(os.path.realpath(os.path.expanduser(checkpoint)))


def _check_settings(ledger: Ledger) -> None:
    for scenario in ledger.scenarios:
        try:
            scenario.check(shared_rng(scenario, ledger.seed))
        except DataError as error:
            raise DataError(f"Impossible setting ({scenario.label()}). {error}") from error


def _finish_or_save(
    ledger: Ledger, dispatch: Dispatch, path: Path | None, progress: bool | None
) -> None:
    try:
        _finish(ledger, dispatch, path, progress)
    except BaseException as error:
        note = _rescue(ledger, path)
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"The study was interrupted. {note}") from None
        if isinstance(error, FitError):
            raise FitError(f"{error} {note}") from error
        error.add_note(note)
        raise
    finally:
        prepared.cache_clear()


def _finish(ledger: Ledger, dispatch: Dispatch, path: Path | None, progress: bool | None) -> None:
    next_save = time.monotonic() + SAVE_SECONDS
    batches, warned = dispatch(_missing(ledger)), False
    with _progress_bar(ledger, progress) as bar, closing(batches):
        for batch, tally in batches:
            # One assignment, so that Ctrl-C cannot leave a batch half counted.
            ledger.pieces[batch.setting] = with_batch(ledger.pieces[batch.setting], tally)
            bar.update(tally.reps)
            if path is not None and (began := time.monotonic()) >= next_save:
                if (failure := _try_to_save(path, ledger)) and not warned:
                    warned = True
                    warn(f"{failure} The study goes on, and will try to save again.")
                ended = time.monotonic()
                next_save = ended + max(SAVE_SECONDS, WORK_PER_SAVE * (ended - began))
    if path is not None and (failure := _try_to_save(path, ledger)):
        warn(f"{failure} The study is complete. {_rescue(ledger, None)}")


def _try_to_save(path: Path, ledger: Ledger) -> PygeeselError | None:
    """Return what went wrong: a locked file or a full disk must not cost the work in memory."""
    try:
        write_checkpoint(path, ledger)
    except PygeeselError as error:
        return error
    return None


def _missing(ledger: Ledger) -> Iterator[Batch]:
    for setting, scenario in enumerate(ledger.scenarios):
        pieces = ledger.pieces[setting]
        for start, stop in missing_batches(pieces, ledger.reps, scenario.batch_size):
            yield Batch(scenario, setting, ledger.seed, start, stop)


def _rescue(ledger: Ledger, path: Path | None) -> str:
    """Save a stopped study, in the temporary folder if need be, and say how to resume it."""
    if ledger.finished == 0:
        return "No replicate had finished."
    spare = Path(tempfile.gettempdir(), f"pygeesel-study-{secrets.token_hex(6)}.json")
    for target in [spare] if path is None else [path, spare]:
        if _try_to_save(target, ledger):
            continue
        return (
            f"{ledger.finished:,} of {ledger.reps * len(ledger.scenarios):,} replicates are saved. "
            f"To resume, run it again with the checkpoint {target}"
        )
    return "The latest replicates could not be saved."


def _progress_bar(ledger: Ledger, progress: bool | None) -> Any:
    from tqdm import tqdm  # The plain bar: tqdm.auto warns in notebooks without ipywidgets.

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=ledger.scenarios[0].design,
        total=ledger.reps * len(ledger.scenarios),
        initial=ledger.finished,
        unit=" reps",
        smoothing=0.05,
        delay=1.0 if progress is None else 0.0,
        disable=not (watched if progress is None else progress),
    )
