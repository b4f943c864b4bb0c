"""What the models without a peer in R here are measured by: geeglm's time, and linear growth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Row, best_time, peak_memory, run_r


def exchangeable_geeglm(formula: str, data: pd.DataFrame) -> dict[str, Any]:
    """Return the ``seconds`` of a binary fit, and as ``value`` its coefficients and errors."""
    script = f"""library(geepack); timed(function() {{
        f <- geeglm({formula}, binomial, d, id = id, corstr = 'exchangeable')
        unname(rbind(coef(f), sqrt(diag(vcov(f)))))
    }}, 3)"""
    return run_r(script, d=data)


def linear_growth(
    work: str, tenth: Callable[[], object], whole: Callable[[], object], most: float = 1.3
) -> Row:
    """Compare with a tenth of the rows. The cost of a row may grow by a factor of ``most``."""
    before, after = ((best_time(fit, 3)[0], peak_memory(fit)) for fit in (tenth, whole))
    time, memory = np.divide(after, before)
    target = (
        f"linear: {time:.1f} times the time and {memory:.1f} times the memory of a tenth of the "
        "rows"
    )
    return Row(work, after[0], peak=after[1], target=target, met=max(time, memory) <= 10 * most)
