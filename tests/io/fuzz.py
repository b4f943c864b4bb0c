"""Read damaged and made-up files: each must end in a frame or in one of pygeesel's own errors.

    python -m tests.io.fuzz --cases 20000 --seed 1

Case N of a seed is the same on every run, so ``--first N --cases 1`` repeats it.
"""

import argparse
import faulthandler
import io
import random
import sys
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import pandas as pd

import pygeesel as pg
from pygeesel.io.source import open_source
from tests.io.samples import WRITERS

PIECES = [
    *(bytes([byte]) for byte in b',;\t |"\\\n\r\0.-+eE0\xff\xe9'),
    *(b"NA", b"TRUE", b"inf", b"007", b"1,5", b"1.250", b"9" * 30, b"9" * 5000, b"1e999", b'""'),
    *(b"01/02/03", b"2024-13-45", b"31 Feb 2024 25:61 pm", b"2024-01-01T00:00+99:99", b"sep=\n"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\0" * 8),
    *(text.encode() for text in ("\u2212", "\uff11", "\xa0", "\u2028", "\u0663", "\xb2", "\u0130")),
]
OPTIONS = {
    "sep": [",", ";", " ", "\t", "\\", ".", "0", "é"],
    "decimal": [".", ","],
    "encoding": ["utf-8", "utf-16", "cp1252", "gbk", "utf-7", "idna"],
    "skip": [0, 1, 5],
    "header": [False],
    "na_strings": [["0"], ["placebo", "1.5", "."]],
    "text": [["y"]],
    "date_order": ["dmy", "mdy", "ymd"],
    "labels": [False],
}


def seeds():
    frame = pg.datasets.epilepsy().head(12).astype({"trt": str})
    frame["seen"] = pd.Timestamp("2024-01-13") + pd.to_timedelta(frame["period"], "W")
    texts = [frame.to_csv(sep=sep, decimal=mark).encode() for sep, mark in (",.", ";,", " .")]
    texts += [pg.datasets.epilepsy().to_csv(index=False).encode(), b"a\n1\n", b"a,b\n1,x\n2,y\n"]
    recorded = sorted((Path(__file__).parents[1] / "recorded" / "files").iterdir())
    binary = [write(frame) for write in WRITERS.values()]
    return texts, binary + [open_source(path).read() for path in recorded]


def mutated(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(1), content[at : at + 40] * 3])
        removed = rng.choice([0, len(piece), len(piece), len(piece), rng.randrange(30)])
        content[at : at + removed] = piece
    return bytes(content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content)


def mutated_inside(rng, content):
    """Damage one member of a zip archive, so that its checksums still hold."""
    rebuilt = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(rebuilt, "w") as new:
        victim = rng.choice([*old.namelist(), *["xl/worksheets/sheet1.xml"] * 10])
        for name in old.namelist():
            new.writestr(name, mutated(rng, old.read(name)) if name == victim else old.read(name))
    return rebuilt.getvalue()


def make_case(rng, texts, binary):
    kind = rng.random()
    if kind < 0.2:
        content = b"".join(
            rng.choices([*PIECES, *[b",", b"\n", b"1", b"a"] * 12], k=rng.randrange(40))
        )
    else:
        content = rng.choice(texts if kind < 0.6 else binary)
        content = (mutated_inside if content[:2] == b"PK" else mutated)(rng, content)
    share = 0.08 if kind < 0.6 else 0.01
    return content, {name: rng.choice(v) for name, v in OPTIONS.items() if rng.random() < share}


def main():
    import resource

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=60, help="the time for one case")
    parser.add_argument("--gigabytes", type=float, default=6, help="address space of the process")
    options = parser.parse_args()
    samples = seeds()
    resource.setrlimit(resource.RLIMIT_AS, (int(options.gigabytes * 2**30),) * 2)
    faulthandler.enable()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    frames, faults, slowest = 0, set(), (0.0, 0)
    for number in range(options.first, options.first + options.cases):
        content, settings = make_case(random.Random(f"{options.seed}:{number}"), *samples)
        started = time.perf_counter()
        faulthandler.dump_traceback_later(options.seconds, exit=True)  # also stops compiled code
        try:
            frames += isinstance(pg.read_data(io.BytesIO(content), **settings), pd.DataFrame)
        except pg.PygeeselError:
            pass
        except Exception as error:
            ours = [
                f for f in traceback.extract_tb(error.__traceback__) if "pygeesel" in f.filename
            ]
            if (where := f"{Path(ours[-1].filename).name}:{ours[-1].lineno}") not in faults:
                print(
                    f"case {number}, {where}: {error!r:.120} {content!r:.120} {settings}",
                    flush=True,
                )
            faults.add(where)
        slowest = max(slowest, (time.perf_counter() - started, number))
    print(
        f"{options.cases:,} cases, {frames:,} frames, {len(faults)} faults; "
        f"slowest {slowest[0]:.2f} s (case {slowest[1]})"
    )
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
