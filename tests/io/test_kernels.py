"""The byte scans equal plain versions of themselves."""

import csv
import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pygeesel._ext.delimiters import census, measure_digits

FIELDS = ["", "0", "7", "007", " 07 ", '"0012"', '"a,01"', '"a""b"', "0.05", "x01", "123"]


@given(st.text('01a,"\r\n é', max_size=12), st.integers(1, 300))
def test_census_equals_regular_expressions(piece, repeats):
    text = f"\n{piece * repeats}\n".encode()
    lone_return, padded = re.search(rb"\r[^\n]", text), re.search(rb'[,\0-"]0\d', text)
    found = map(bool, (lone_return, padded, re.search(rb"[,\n] ", text)))
    assert census(text, ord(",")) == (text.count(b","), *found)


@given(st.lists(st.tuples(*[st.sampled_from(FIELDS)] * 3), min_size=1, max_size=6))
def test_digit_lengths_equal_those_of_the_parsed_fields(rows):
    lines = [",".join(row) + "\r\n" for row in rows]
    shortest, longest = np.full(3, 99), np.zeros(3, np.int64)
    assert measure_digits("".join(lines).encode(), ord(","), shortest, longest)
    for position, column in enumerate(zip(*csv.reader(lines), strict=True)):
        digits = [cell.strip() for cell in column if cell.strip().isdigit()]
        assert shortest[position] == min(map(len, digits), default=99)
        assert longest[position] == max((len(d) for d in digits if d[0] == "0"), default=0)


def test_stray_quotes_stop_the_measuring():
    for text in (b'5"11,007\n', b'"a\nb",007\n'):
        assert not measure_digits(text, ord(","), np.full(2, 99), np.zeros(2, np.int64))
