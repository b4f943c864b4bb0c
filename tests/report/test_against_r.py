"""Generated numbers and tables of every magnitude print as they do in R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pygeesel.report import numbers, tables
from pygeesel.report.printout import AnovaTable

GENERATOR = Path(__file__).parents[2] / "r_reference" / "report_cases.R"


def floats(texts):
    return np.array([float(text) for text in texts])


def as_frame(case, cells=None):
    cells = floats(case["values"]) if cells is None else np.array(cells, dtype=object)
    shape = len(case["rows"]), len(case["columns"])
    return pd.DataFrame(cells.reshape(shape, order="F"), case["rows"], case["columns"])


def check_format(case, digits):
    assert numbers.format_numbers(floats(case["values"]), digits, case["nsmall"]) == case["shown"]


def check_pvalues(case, digits):
    assert numbers.format_pvalues(floats(case["values"]), digits) == case["shown"]


def check_rounding(case, digits):
    values = floats(case["values"])
    # R scales by inexact powers of ten, which costs the last bits at extreme magnitudes.
    assert_allclose(numbers.round_decimals(values, digits), floats(case["round"]), rtol=1e-14)
    assert_allclose(numbers.signif(values, digits), floats(case["signif"]), rtol=1e-14)
    assert_allclose(numbers.zapsmall(values, digits), floats(case["zapsmall"]), rtol=1e-14)


def check_vector(case, digits):
    values = floats(case["values"])
    assert tables.named_vector(case["names"], values, digits) == case["shown"]
    cells = numbers.format_numbers(values, digits)
    assert tables.named_vector(case["names"], cells, gap=2) == case["spaced"]


def check_matrix(case, digits):
    assert tables.matrix(as_frame(case), digits) == case["shown"]
    text = as_frame(case, case["text"])
    assert tables.matrix(text, gap=2) == case["left"]
    assert tables.matrix(text, right=True) == case["right"]


def check_bare(case, digits):
    values = floats(case["values"]).reshape(case["size"], -1)
    assert tables.matrix(values, digits) == case["shown"]


def check_frame(case, digits):
    frame = as_frame(case).assign(label=case["label"], count=case["count"])
    frame["large"] = frame["count"] > 1
    assert tables.data_frame(frame, digits) == case["shown"]
    assert tables.data_frame(frame, digits, row_names=False) == case["unnamed"]


def check_coefficients(case, digits):
    assert tables.coefficient_table(as_frame(case), digits) == case["shown"]


def check_anova(case, digits):
    assert tables.anova_table(as_frame(case), case["heading"], digits) == case["shown"]
    assert str(AnovaTable(as_frame(case), case["heading"], digits)).split("\n") == case["shown"]


CHECKS = {
    "format": check_format,
    "pvalues": check_pvalues,
    "rounding": check_rounding,
    "vector": check_vector,
    "matrix": check_matrix,
    "bare": check_bare,
    "frame": check_frame,
    "coefficients": check_coefficients,
    "anova": check_anova,
}


@pytest.mark.parametrize("kind", CHECKS)
def test_layout_equals_what_r_recorded(recorded, kind):
    cases = recorded("report")[kind]
    assert cases
    for case in cases:
        CHECKS[kind](case, case["digits"])


def test_layout_equals_live_r(r):
    generated = json.loads(r("source(path); report_cases(2, 60)", path=str(GENERATOR)))
    assert generated.keys() == CHECKS.keys()
    for kind, cases in generated.items():
        for case in cases:
            CHECKS[kind](case, case["digits"])
