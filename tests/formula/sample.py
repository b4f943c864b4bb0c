"""The 40-row synthetic data set, and what R 4.2.2 builds from 48 formulas on it."""

import json
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent / "cases"
RECORD = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8"))


def sample_frame():
    frame = pd.read_csv(FOLDER / "data.csv", dtype={"grade": str})
    for kind in ("factor", "ordered"):
        for name, levels in RECORD["column_types"][kind].items():
            frame[name] = pd.Categorical(frame[name], levels, ordered=kind == "ordered")
    return frame
