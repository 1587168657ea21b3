"""Which cells are missing, and which rows that costs."""

import pickle

import numpy as np
import pandas as pd
import pytest

from fedcons.data.cells import read_levels, require_numbers
from fedcons.data.read import read_file
from fedcons.data.table import Reading
from fedcons.recipe.reading import load_job
from tests.data.tables import assert_ols, case, pooled, table_of

pytestmark = pytest.mark.usefixtures("shared_agents")


def test_an_error_cell_is_no_level(train):
    run = train(*case("spss-null", "y ~ stage"), "data.missing=drop")
    assert run.result["rows"] == 102
    assert table_of(run).estimate["stage[T.II]"] == pytest.approx(0.2406, abs=5e-5)
    assert_ols(run, "y ~ stage", pooled("spss-null", na_values="#NULL!"))


@pytest.mark.parametrize("cell", ["#NULL!", "#DIV/0!", "#value!", "#NV", "#¡REF!", "Err:502"])
@pytest.mark.parametrize("name", ["cells.csv", "cells.xlsx", "cells.parquet"])
def test_error_cells_in_any_column(tmp_path, name, cell):
    frame = pd.DataFrame({"kg": [cell, "61.5", "70"], "sex": ["F", cell, "M"]})
    save = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}
    save[name.partition(".")[2]](tmp_path / name, index=False)
    table = read_file(tmp_path / name, Reading())
    np.testing.assert_equal(require_numbers(table, "kg", ""), [np.nan, 61.5, 70])
    assert read_levels(table, "sex").spellings == ["F", "M"]


def test_a_first_row_that_starts_with_an_error_cell_is_no_comment(tmp_path):
    (tmp_path / "rows.csv").write_text("#NULL!,1,2\n3,4,5\n6,7,8\n")
    assert len(read_file(tmp_path / "rows.csv", Reading())) == 3


def test_codes_belong_to_a_column(train):
    formula = "y ~ smoker + visits + stage"
    keys = *case("missing-list", formula), "data.missing=drop"
    run = train(*keys, "data.missing_values={smoker: [9]}")
    assert (run.result["rows"], run.result["warnings"]) == (100, [])
    assert table_of(run).estimate["visits"] == pytest.approx(0.00324, abs=5e-6)
    assert_ols(run, formula, pooled("missing-list", na_values={"smoker": [9]}))

    listed = train(*keys, "data.missing_values=[9]")
    assert "'NA' is read as a level of 'stage'" in listed.err and "{bmi: [999]}" in listed.err
    assert "column 'smokes', which data.missing_values names; did you mean 'smoker'" in (
        train(*keys, "data.missing_values.smokes=9", status=2).err
    )


def test_a_declared_level_is_not_missing(train):
    keys = *case("missing-list", "y ~ stage"), "data.levels.stage=[NA,I,II,III]"
    run = train(*keys, "data.missing=refuse")
    frame = pooled("missing-list", keep_default_na=False)
    assert_ols(
        run, "y ~ stage", frame.astype({"stage": pd.CategoricalDtype(["NA", "I", "II", "III"])})
    )


def test_two_codes_in_one_column(train):
    run = train(
        *case("two-missing-codes", "y ~ bmi"),
        "data.missing=drop",
        "data.missing_values.BMI=[998,999]",
    )
    assert table_of(run).estimate["bmi"] == pytest.approx(0.1734, abs=5e-5)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_a_model_keeps_each_columns_codes(train):
    frame = pooled("missing-list").assign(VISITS=lambda rows: rows.visits % 10)
    frame.to_csv("rows.csv", index=False)
    codes = "data.missing_values={smoker: 9, stage: [III], VISITS: [0, 1]}"
    model = train("data.file=rows.csv", "data.target=y", "model.kind=linear", codes).model
    blanked = frame.replace({"smoker": 9, "stage": "III", "VISITS": [0, 1]}, np.nan)
    blanked.to_csv("blanked.csv", index=False)
    wanted = train("data.file=blanked.csv", "data.target=y", "model.kind=linear").model
    assert model.coefficients == wanted.coefficients
    for other in (model, model.to_sklearn(), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.predict(frame), wanted.predict(blanked))


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        (["data.missing_values={bmi: [998, 999.5]}"], {"sex": ["U"], "bmi": ["998", "999.5"]}),
        (["data.missing_values.sex=null,~"], {"sex": ["null", "~"]}),
        (["data.missing_values.a.b=['x, y']"], {"sex": ["U"], "a.b": ["x, y"]}),
        (["data.missing_values=-9"], ["-9"]),
        (["data.missing_values=null"], None),
    ],
)
def test_the_forms_of_the_key(tmp_path, words, wanted):
    (tmp_path / "r.yaml").write_text("data: {dataset: iris, missing_values: {sex: U}}")
    assert load_job([str(tmp_path / "r.yaml"), *words]).recipe.data.missing_values == wanted


@pytest.mark.parametrize("value", ["{a: [[1]]}", "{a: {b: 1}}", "{a: null}", "{a: [1"])
def test_a_misshapen_mapping_is_refused(train, value):
    run = train("data.dataset=iris", f"data.missing_values={value}", status=2)
    assert "data.missing_values" in run.err
