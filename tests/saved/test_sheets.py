"""No text becomes a formula, wherever a spreadsheet splits the line."""

import csv
import io
import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fedcons.saved.sheets import write_csv

PIECES = st.sampled_from([*";,\t\n\r \"'x", "=1+1", "+A1", "-A1", "@A1"])
TEXTS = st.lists(PIECES, max_size=6).map("".join)


def written(columns):
    stream = io.StringIO()
    write_csv(stream, columns)
    return stream.getvalue()


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONE])
@given(TEXTS, TEXTS)
@example("x;=1+1", 'x; "=1+1')
@example(" =1+1", "x\t=1+1")
@example("-1", "5+A1")
@example("x;=", "5+A1")
def test_no_cell_begins_as_a_formula(delimiter, quoting, first, second):
    if delimiter == ",":
        quoting = csv.QUOTE_MINIMAL  # whatever splits at commas heeds the quotes
    text = written({first: [first], f"{second}2": [second]})
    for row in csv.reader(io.StringIO(text), delimiter=delimiter, quoting=quoting):
        assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in row), text


@pytest.mark.parametrize(
    "cell", ["a", "a; b", "a;-1", "-1", "+1.5e-3", "+", "-", "arm=b", "a-b", "größe", " a", ""]
)
def test_an_ordinary_cell_is_unchanged(cell):
    columns = {"a": [cell], "b": ["level"], "c": [-0.1], "d": [math.nan]}
    assert written(columns) == f"a,b,c,d\n{cell},level,-0.1,\n"
