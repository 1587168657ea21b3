"""Stata, SPSS and SAS files: value labels and missing codes."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fedcons import InputError
from fedcons.data.cells import read_levels, require_numbers
from fedcons.data.read import read_file
from fedcons.data.table import Reading
from tests.commands import ROOT

pytestmark = pytest.mark.usefixtures("shared_agents")

FRAME = pd.DataFrame(
    {"sex": [1.0, 2, 2, np.nan], "kg": [61.5, 999, 80, 70], "pain": [1.0, 2, 5, 5]}
)
LABELS = {"sex": {1: "female", 2: "male"}, "pain": {1: "no pain", 5: "worst"}}


def words(table, name):
    levels = read_levels(table, name)
    return [levels.spellings[code] if code >= 0 else None for code in levels.codes]


@pytest.fixture(params=["sav", "dta"])
def path(request, tmp_path):
    path = str(tmp_path / "site")
    if request.param == "sav":
        pyreadstat.write_sav(
            FRAME, path, variable_value_labels=LABELS, missing_ranges={"kg": [999]}
        )
    else:
        frame = FRAME.assign(kg=pd.Series([61.5, "a", 80.0, 70.0], dtype=object))
        options = {"variable_value_labels": LABELS, "missing_user_values": {"kg": ["a"]}}
        pyreadstat.write_dta(frame, path, **options)
    return path


@pytest.mark.slow_after_first
@pytest.mark.fresh_agents
def test_labels_and_missing_codes(path):
    table = read_file(path, Reading())
    assert words(table, "sex") == ["female", "male", "male", None]
    np.testing.assert_equal(require_numbers(table, "kg", ""), [61.5, np.nan, 80, 70])
    np.testing.assert_equal(require_numbers(table, "pain", ""), [1, 2, 5, 5])


def test_keys_choose_codes_or_labels(path):
    table = read_file(path, Reading(may_be_levels=("pain",), numeric=("sex",), missing=("5",)))
    assert words(table, "pain") == ["no pain", "2", None, None]
    np.testing.assert_equal(require_numbers(table, "sex", ""), FRAME.sex.to_numpy())


@pytest.mark.fresh_agents
def test_sas(tmp_path):
    pyreadstat.write_xport(FRAME, str(tmp_path / "site"))
    table = read_file(tmp_path / "site", Reading())
    np.testing.assert_equal(
        [require_numbers(table, name, "") for name in FRAME], FRAME.T.to_numpy()
    )


def test_without_the_extra(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"fedcons\[stats\]"):
        read_file(path, Reading())


@pytest.mark.fresh_agents
def test_a_file_that_crashes_the_reader_is_refused():
    with pytest.raises(InputError, match="damaged"):
        read_file(ROOT / "tests/cases/crashes-readstat.sav", Reading())
