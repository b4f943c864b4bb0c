"""Compare a geese object, part by part and as printed, with the one that R holds as ``fit``."""

import numpy as np

from tests.porting.generated_models import Unexplained
from tests.porting.printouts import differ_in_last_digit_only, without_call

PARTS = "beta gamma alpha vbeta vgamma valpha vbeta_naiv valpha_naiv valpha_stab infls error clusz"
JACKKNIVES = {"jack": "ajs", "j1s": "j1s", "fij": "fij"}


def assert_same(fit, r, tolerance=1e-6):
    theirs = r("fit[!names(fit) %in% c('call', 'formula', 'id')]")
    asked = [suffix for name, suffix in JACKKNIVES.items() if theirs["control"][name]]
    jackknives = [f"v{part}_{suffix}" for suffix in asked for part in ("beta", "gamma", "alpha")]
    for name in [*PARTS.split(), *jackknives]:
        ours, expected = np.ravel(getattr(fit, name)), np.ravel(theirs[name.replace("_", ".")])
        if ours.shape != expected.shape:
            raise Unexplained(f"{name} has {ours.size} values, and {expected.size} in R")
        gap = np.abs(ours - expected).max(initial=0) / (np.abs(expected).max(initial=0) or 1)
        if not gap <= tolerance:
            raise Unexplained(f"{name} differs by {gap:.2g}")
    for shown, code in ((fit, "print(fit)"), (fit.summary(), "print(summary(fit))")):
        expected = without_call(r.lines(f"options(digits = 7); {code}"))
        ours = without_call(str(shown).split("\n"))[: len(expected)]  # Our notes follow R's lines.
        if ours != expected and not differ_in_last_digit_only(ours, expected):
            pairs = [f"{a}\n{b}" for a, b in zip(ours, expected, strict=False) if a != b]
            raise Unexplained("the printouts differ:\n" + "\n".join(pairs[:3]))
