"""A file that cannot be read is refused with its cause."""

import gzip
import io
import random
import subprocess
import sys

import pytest

import pygeesel as pg

ROWS = "a,b,c\n" + "1,2,3\n" * 300


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\ufeff\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b,a\n1,2,3\n", "'a' appears 2 times in line 1"),
        ("a,b, a \n1,2,3\n", "'a' appears 2 times"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "2 fields on line 3"),
        ("a,b,c\n1,2,3,4\n5,6,7\n8,9,10\n", "4 fields on line 2"),
        ("a,b\n1,2,5\n1,3,5\n", "3 fields on line 2"),
        ("a,b\n1,5,2,5\n3,5,4,5\n5,5,6,5\n", "4 fields on line 2"),
        (ROWS + "4,5", "2 fields on line 302"),
        (ROWS + "4,5,6,7\n", "4 fields on line 302"),
        (ROWS + "4,5,6,7\n8,9\n", "4 fields on line 302"),
        (ROWS + '"4,0",5\n', "2 fields on line 302"),
        (ROWS + '4,5,"six', "quote that is not closed on line 302"),
        (ROWS + '4,"x,6\n7,"y,9\n', "quote that is not closed on line 302"),
        (ROWS + "\0\0", "NUL byte on line 302"),
        ("1,2\n3,4\n", "no column names.* header=False"),
        ("a,b\nkg,cm\n1,2\n3,4\n", "two rows of headings.* skip=1"),
        (random.Random(0).randbytes(2000), "binary file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(50), "binary file"),
        ("<!DOCTYPE html><p>Sign in</p>", "web page"),
        (gzip.compress(ROWS.encode())[:-12], "cut short or damaged"),
        (ROWS.encode("utf-16")[:-1], "cut short"),
        ("a,b\n1,Москва\n".encode("cp1251"), "Line 2 .* encoding="),
        ("a,b\n1,é\n2,".encode() + b"\xe9\n", "Line 3 .* not UTF-8"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_bad_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(pg.DataError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sep": ";;"}, "one character"),
        ({"decimal": "comma"}, "a point or a comma"),
        ({"skip": -1}, "number of lines"),
        ({"skip": 10**30}, "is empty after"),
        ({"encoding": "hex"}, "name of an encoding"),
        ({"date_order": "dym"}, "'dmy'"),
        ({"table": "Sheet1"}, "does not apply to a text file"),
        ({"text": ["aa"]}, "Did you mean 'a'"),
        ({"columns": ["bb"]}, "Did you mean 'b'"),
    ],
)
def test_a_bad_option_is_named(read, options, cause):
    with pytest.raises(pg.DataError, match=cause):
        read(ROWS, **options)


def test_a_wrong_path_is_explained(tmp_path):
    (tmp_path / "trial.csv").write_text(ROWS)
    for path, cause in [
        (tmp_path / "trail.csv", r"Did you mean .*trial\.csv"),
        (tmp_path, "is a folder"),
        ("x" * 5000, "Cannot read|no file"),
        ("https://example.invalid/trial.csv", "web address"),
        (3, "type int"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            pg.read_data(path)


def test_a_file_larger_than_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("pygeesel.runtime.memory.available_memory", lambda: 10**8)
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.write(ROWS.encode())
        stream.truncate(10**9)
    with pytest.raises(pg.DataError, match=r"would need 1\.0 GB"):
        pg.read_data(tmp_path / "huge.csv")


def test_an_endless_stream_is_refused_before_memory_runs_out(monkeypatch):
    class Endless(io.RawIOBase):
        def read(self, size):
            return b"1" * size

    monkeypatch.setattr("pygeesel.runtime.memory.available_memory", lambda: 5 * 10**7)
    with pytest.raises(pg.DataError, match="of memory"):
        pg.read_data(Endless())


@pytest.mark.parametrize(
    ("start", "library"),
    [
        (b"PAR1\x15", "pyarrow.parquet"),
        (b"$FL2", "pyreadstat"),
        (b"\xd0\xcf\x11\xe0", "xlrd"),
    ],
)
def test_a_missing_library_is_named_with_its_install_command(read, monkeypatch, start, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(pg.MissingExtraError, match=r'pip install "\.\[io\]"'):
        read(start)


def test_reading_text_loads_no_format_library():
    code = (
        "import io, sys, pygeesel as pg; pg.read_data(io.StringIO('a,b\\n1,x'));"
        "print({'openpyxl', 'xlrd', 'pyreadstat', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
