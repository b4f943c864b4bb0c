import csv
import errno
import os

import pandas as pd
import pytest

from pygeesel.errors import DataError
from pygeesel.io.atomic import atomic_file, write_atomic
from pygeesel.io.export import write_table


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("earlier")
    return path


def test_an_interrupted_write_leaves_the_earlier_file_and_no_other(earlier):
    with pytest.raises(KeyboardInterrupt), atomic_file(earlier) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_full_disk_is_named_and_loses_nothing(earlier, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DataError, match="No space left"):
        write_atomic(earlier, "later")
    assert earlier.read_text() == "earlier"


def test_replacing_keeps_permissions_and_links(earlier):
    earlier.chmod(0o600)
    link = earlier.with_name("link")
    link.symlink_to(earlier)
    write_atomic(link, "età")
    assert link.is_symlink()
    assert earlier.read_bytes() == "età".encode()
    assert earlier.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("name", "cause"), [("absent/x", "does not exist"), (".", "a folder")])
def test_a_place_that_cannot_take_a_file_is_named(tmp_path, name, cause):
    with pytest.raises(DataError, match=cause):
        write_atomic(tmp_path / name, "text")


def test_text_in_a_csv_is_never_a_formula_and_numbers_stay_exact(tmp_path):
    texts = ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", "plain"]
    frame = pd.DataFrame({"=name": pd.Categorical(texts), "estimate": -1 / 3})
    write_table(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'=name", "estimate"]
    assert [row[0] for row in rows] == ["'" + text for text in texts[:-1]] + ["plain"]
    assert {float(row[1]) for row in rows} == {-1 / 3}
