import pandas as pd
import pytest

import pygeesel as pg


@pytest.fixture
def read(tmp_path):
    """Read text or bytes through a file, and check that reading leaves the file as it was."""

    def read(content, **options):
        path = tmp_path / "data.csv"
        content = content.encode() if isinstance(content, str) else content
        path.write_bytes(content)
        try:
            return pg.read_data(path, **options)
        finally:
            assert path.read_bytes() == content

    return read


@pytest.fixture
def trial(epilepsy):
    """The epilepsy trial with a column of every kind, and a missing value."""
    frame = epilepsy.iloc[100:132].reset_index(drop=True)
    start = pd.Timestamp("2024-01-03") + pd.to_timedelta(14 * frame["period"], "D")
    return frame.assign(
        trt=frame["trt"].astype(str),
        lage=frame["lage"].mask(frame.index == 5),
        seen=start.astype("datetime64[us]"),
        site=["Forlì", "New Town"] * 16,
        cost=frame["base"] * 123.25,
        high=frame["y"] > 3,
    )
