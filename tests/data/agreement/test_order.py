"""A typed file's own order, codes and labels, against statsmodels on the pooled rows."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fedcons.sklearn
from fedcons.data.cells import require_numbers
from fedcons.data.formats.frame import read_frame
from fedcons.data.table import Reading
from tests.commands import ROOT
from tests.data.tables import EXACT, assert_logit, assert_ols, case, paths, pooled, table_of

pytestmark = pytest.mark.usefixtures("shared_agents")

DOSES = {1: "Low", 2: "Medium", 3: "High"}
LINEAR = "data.files=site*", "model.kind=linear", *EXACT


def read_codes(path):
    return pyreadstat.read_sav(str(path))[0]


def rows(count=90, codes=(1, 2, 3), seed=0):
    rng = np.random.default_rng(seed)
    dose = rng.choice(codes, count).astype(float)
    return pd.DataFrame({"dose": dose, "y": (dose + rng.normal(size=count)).round(2)})


def labelled(frame, labels=DOSES):
    dose = pd.Categorical(frame.dose.map(labels), list(labels.values()), ordered=True)
    return frame.assign(dose=dose)


def save(site, frame, form, labels=DOSES, column="dose"):
    path = f"site{site}"
    if form in ("sav", "dta"):
        write = getattr(pyreadstat, f"write_{form}")
        write(frame, path, variable_value_labels={column: labels})
    elif form == "parquet":
        labelled(frame, labels).to_parquet(path, row_group_size=7)
    else:
        (frame if form == "codes" else labelled(frame, labels)).to_csv(path, index=False)
    return frame


def test_labels_are_in_the_order_of_their_codes(train):
    formula = "y ~ C(dose, contr.poly)"
    run = train(*case("label-order", formula))
    assert table_of(run).estimate.iloc[1] == pytest.approx(1.556, abs=5e-4)
    assert_ols(run, formula, pooled("label-order", pd.read_stata))
    assert run.result["warnings"] == []


@pytest.mark.slow
def test_the_event_is_the_higher_code_and_a_code_names_its_label(train, command):
    keys = case("label-order", "dead ~ age + dose", "logistic")
    frame = pooled("label-order", pd.read_stata)
    run = train(*keys)
    assert run.result["positive"] == ["Died"]
    frame["dead"] = frame.dead == "Died"
    assert_logit(run, "dead ~ age + dose", frame)
    by_code = train(*keys, "data.positive=[1]", f"data.test={paths('label-order')[0]}")
    assert (by_code.model.coefficients, by_code.err) == (run.model.coefficients, "")
    assert by_code.result["metrics"]["test"]["rows"] == 60
    assert "Died" not in command("describe", *keys, "data.positive=[1]").out

    codes = pooled("label-order", pd.read_stata, convert_categoricals=False)
    np.testing.assert_allclose(run.model.predict_proba(codes), run.model.predict_proba(frame))
    more = "data.reference={dose: 3, dead: 1}", "model.class_weight={0: 1}", "data.classes=[0,1]"
    frame["dose"] = frame.dose.cat.reorder_categories(["High", "Low", "Medium"])
    assert_logit(train(*keys, *more), "dead ~ age + dose", frame.assign(dead=~frame.dead))


@pytest.mark.slow_if(lambda forms: forms[0] in ("sav", "dta"))
@pytest.mark.parametrize(
    "forms", [("parquet", "parquet"), ("sav", "labels"), ("codes", "dta"), ("dta", "parquet")]
)
def test_sites_that_lack_levels_or_save_them_in_other_ways(train, forms):
    parts = [save(0, rows(codes=(1, 3)), forms[0]), save(1, rows(codes=(2, 3), seed=1), forms[1])]
    run = train(*LINEAR, "model.formula=y ~ C(dose, contr.diff)")
    assert_ols(run, "y ~ C(dose, contr.diff)", labelled(pd.concat(parts, ignore_index=True)))


def test_sas_files_and_their_catalogue(train, tmp_path):
    for name, source in {"formats.sas7bcat": "formats.sas7bcat", "site0": "doses.sas7bdat"}.items():
        packed = (ROOT / f"tests/cases/sas/{source}.gz").read_bytes()
        (tmp_path / name).write_bytes(gzip.decompress(packed))
    pyreadstat.write_xport(rows(), "site1", variable_format={"dose": "DOSE8."})
    frame = pd.concat([pyreadstat.read_sas7bdat("site0")[0], rows()], ignore_index=True)
    assert_ols(train(*LINEAR, "model.formula=y ~ dose"), "y ~ dose", labelled(frame))


@pytest.mark.slow
def test_files_that_label_only_their_own_codes(train):
    parts = [
        save(0, rows(codes=(1, 3)), "sav", {1: "Low", 3: "High"}),
        save(1, rows(codes=(2, 3), seed=1), "parquet", {2: "Medium", 3: "High"}),
        save(2, rows(seed=2), "parquet"),
    ]
    run = train(*LINEAR, "model.formula=y ~ dose")
    assert_ols(run, "y ~ dose", labelled(pd.concat(parts, ignore_index=True)))


def test_files_that_leave_the_order_open(train):
    save(0, rows(codes=(1, 3)), "parquet", {1: "Low", 3: "High"})
    save(1, rows(codes=(1, 2), seed=1), "parquet", {1: "Low", 2: "Medium"})
    run = train(*LINEAR, "model.formula=y ~ C(dose, contr.poly)")
    assert "in the order 'Low', 'High', 'Medium'; if that is wrong" in run.err


@pytest.mark.slow
def test_files_that_contradict_each_other(train):
    save(0, rows(), "sav")
    save(1, rows(seed=1), "sav", {1: "High", 2: "Medium", 3: "Low"})
    run = train(*LINEAR)
    assert "in different orders" in run.err
    assert run.model.terms == ["dose=High", "dose=Low", "dose=Medium"]
    assert train(*LINEAR, "data.levels.dose=[Low,Medium,High]").err == ""
    assert "data.reference has '1'" in train(*LINEAR, "data.reference.dose=1", status=2).err
    run = train("data.files=site*", "data.target=dose", "data.positive=[1]")
    assert "agent 1 has other labels than agent 0 for the codes" in run.err


def test_declared_levels_may_be_codes(train):
    frame = pd.concat([save(0, rows(), "sav"), save(1, rows(seed=1), "codes")], ignore_index=True)
    run = train(*LINEAR, "model.formula=y ~ dose", "data.levels.dose=[3,2,1]")
    assert_ols(
        run, "y ~ dose", frame.assign(dose=pd.Categorical(frame.dose.astype(int), [3, 2, 1]))
    )


def test_yes_is_the_event_whatever_its_code(train):
    frame = rows().assign(ill=np.tile([1.0, 2, 2], 30))
    save(0, frame, "sav", {1: "Yes", 2: "No"}, column="ill")
    assert train("data.files=site*").result["positive"] == ["Yes"]


def test_labels_that_repeat_stay_apart(train):
    run = train(*case("same-label", "y ~ agree"))
    frame = pooled("same-label", read_codes)
    names = ["Not at all", *(f".. ({code})" for code in range(2, 7)), "Fully"]
    levels = pd.Categorical.from_codes(frame.agree.astype(int) - 1, names)
    assert_ols(run, "y ~ agree", frame.assign(agree=levels))
    assert "share labels" in run.err
    slope = train(*case("same-label", "y ~ agree"), "data.numeric=agree")
    assert table_of(slope).estimate["agree"] == pytest.approx(0.4028, abs=5e-5)


def test_one_site_whose_codes_all_have_labels_keeps_them_too(train):
    run = train(*case("label-none", "y ~ cigs"))
    np.testing.assert_allclose(table_of(run).estimate, [-0.09477, 0.1099], rtol=5e-4)
    assert_ols(run, "y ~ cigs", pooled("label-none", read_codes))
    assert "'0=None', but keeps its codes" in run.err


@pytest.mark.slow_if(lambda names: "NA" not in names)
@pytest.mark.parametrize(
    "names",
    [
        ["None", "NA", "."],
        ["2026-03", "2026-02", "2026-01"],
        ["5 mg", "10 mg", "20 mg"],
        ["<5", "6", "7"],
        ["3", "1", "20"],
    ],
)
def test_a_label_is_not_read_as_a_cell(train, names):
    labels = dict(enumerate(names, start=1))
    frame = labelled(save(0, rows(), "sav", labels), labels)
    run = train(*LINEAR, "model.formula=y ~ dose", "data.missing=refuse")
    assert_ols(run, "y ~ dose", frame)
    np.testing.assert_allclose(run.model.predict(frame), run.model.predict("site0"))


@pytest.mark.slow_if(lambda missing: missing != "[Medium]")
@pytest.mark.parametrize("missing", ["[Medium]", "{dose: [2]}", "{dose: [medium]}"])
def test_a_code_is_missing_by_itself_or_by_its_label(train, missing):
    frame = save(0, rows(), "dta")
    run = train(*LINEAR, f"data.missing_values={missing}", "data.missing=drop")
    assert run.model.terms == ["dose=Low", "dose=High"]
    assert run.result["rows"] == (frame.dose != 2).sum()


def test_yes_and_no_are_one_and_zero_beside_a_site_with_numbers(train):
    coded = save(0, rows(codes=(1, 2)), "sav", {1: "Yes", 2: "No"})
    as_bits = coded.assign(dose=2 - coded.dose)
    frame = pd.concat([as_bits, save(1, rows(codes=(0, 1)), "codes")], ignore_index=True)
    run = train(*LINEAR, "model.formula=y ~ dose")
    assert_ols(run, "y ~ dose", frame)
    np.testing.assert_allclose(run.model.predict("site0"), run.model.predict(as_bits))


def test_a_data_frames_ordered_categories():
    frame = labelled(rows()).assign(band=pd.cut(np.arange(90), [-1, 5, 10, 100]))
    estimator = fedcons.sklearn.LinearRegression(agents=2).fit(frame[["dose", "band"]], frame.y)
    bands = ["band=-1 to 5", "band=5 to 10", "band=10 to 100"]
    assert estimator.terms_ == ["dose=Low", "dose=Medium", "dose=High", *bands]


def test_single_precision_means_the_decimal_that_was_typed(train):
    run = train(*case("stata-float", "y ~ I(hba1c >= 5.7)"))
    assert table_of(run).estimate.iloc[1] == pytest.approx(0.8422, abs=5e-5)
    assert len(table_of(train(*case("stata-float", "y ~ C(dose)")))) == 3

    typed = [5.7, 0.1, -999.9, 2e-3, np.nan]
    frame = pd.DataFrame({"single": np.float32(typed), "half": np.float16([5.7, 0.1, 3, 2e-3, 0])})
    table = read_frame(frame, "the frame", Reading())
    np.testing.assert_equal(require_numbers(table, "single", ""), typed)
    np.testing.assert_equal(require_numbers(table, "half", ""), [5.7, 0.1, 3, 2e-3, 0])
