"""Small inputs of the kinds that people report, each with its right value."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.commands import ROOT, distance, pooled_scores, prepared

pytestmark = pytest.mark.usefixtures("shared_agents")

CASES = ROOT / "tests/cases"


def files(case):
    return f"data.files={CASES / case}/*"


def frame_of(case, **options):
    return pd.concat([pd.read_csv(path, **options) for path in sorted((CASES / case).iterdir())])


def assert_pooled(run, frame, given=None):
    y = frame.pop("outcome")
    found = run.model.decision_function(frame if given is None else given)
    assert distance(found, pooled_scores("logistic", prepared(frame), y)) < 1e-6


def warned(run, column, *words, agent=None):
    (entry,) = [w for w in run.result["warnings"] if w["column"] == column]
    assert entry["agent"] == agent
    assert f"fedcons: warning: {entry['message']}\n" in run.err
    assert all(word in entry["message"] for word in words), entry


@pytest.mark.parametrize(
    ("keys", "peer"),
    [
        (["model.kind=linear", "model.bounds=[0,null]"], LinearRegression(positive=True)),
        (
            ["model.l1=0.01"],
            LogisticRegression("l1", C=0.25, solver="saga", tol=1e-12, max_iter=9999),
        ),
        ([], LogisticRegression(C=1e20, solver="newton-cholesky", tol=1e-12)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*penalty")
def test_a_date_typed_as_a_number(train, keys, peer):
    rng = np.random.default_rng(0)
    x = np.c_[rng.integers(-14, 14, 400), rng.normal(0, 10, 400)]
    y = x @ [0.3, 0.03] + rng.logistic(size=400) > 0
    np.savez("days.npz", X=x + np.array([20260315, 60]), y=y * 1)
    run = train("data.file=days.npz", "model.l2=0", "data.test=days.npz", *keys)
    assert list(run.model.coefficients.values()) == pytest.approx(
        peer.fit(x, y).coef_.ravel(), rel=1e-5
    )
    assert run.result["metrics"]["test"] == pytest.approx(run.result["metrics"]["train"])


def test_durations_are_seconds(train):
    run = train(f"data.files={CASES}/parquet/duration-*", "model.kind=linear", "model.l2=0")
    frame = pd.concat(map(pd.read_parquet, sorted(CASES.glob("parquet/duration-*"))))
    stays, y = frame.iloc[:, 0].dt.total_seconds().to_frame(), frame.iloc[:, -1]
    (slope,) = run.model.coefficients.values()
    assert slope == pytest.approx(LinearRegression().fit(stays, y).coef_[0])
    assert slope == pytest.approx(2 / 3600, rel=0.05)
    assert run.model.predict(frame) == pytest.approx(run.model.intercept + slope * stays.iloc[:, 0])


def test_a_named_index_is_neither_target_nor_feature(train):
    frame = pd.read_parquet(path := CASES / "parquet/named-index.parquet")
    run = train(f"data.file={path}")
    assert run.result["target"] == "outcome"
    warned(run, frame.index.name, "left out the index")
    assert_pooled(run, frame)


def test_a_period_is_a_date(train):
    frame = pd.read_parquet(path := CASES / "parquet/period.parquet")
    (month,) = [name for name in frame if isinstance(frame[name].dtype, pd.PeriodDtype)]
    run = train(f"data.file={path}", "data.target=outcome")
    warned(run, month, "holds dates")
    assert_pooled(run, frame.drop(columns=month))


def test_a_dropped_column_is_never_looked_at(train):
    source = f"data.file={CASES}/parquet/uuid-and-list.parquet"
    assert train(source, "data.drop=[id,tags]").result["warnings"] == []
    assert "column 'tags': it holds list" in train(source, status=2).err


def test_only_the_indices_in_use_cost_anything(train):
    from sklearn.datasets import load_svmlight_file

    x, y = load_svmlight_file(path := str(CASES / "small-but-huge/high-index.svm"))
    run, used = train(f"data.file={path}", "agents=2"), np.unique(x.indices)
    assert run.model.terms == [str(index + 1) for index in used]
    wanted = pooled_scores("logistic", x[:, used].toarray(), y)
    for given in (path, x):
        assert distance(run.model.decision_function(given), wanted) < 1e-6


def test_a_stray_cell_in_the_last_column(train):
    run = train(f"data.file={CASES}/small-but-huge/stray-cell.xlsx", "agents=1")
    assert run.result["rows"] == 5000
    assert len(run.model.terms) < 10


def test_merged_cells(train):
    clean, merged = (
        train(f"data.file={CASES}/merged-cells/{name}") for name in ("clean.csv", "merged.xlsx")
    )
    assert merged.model.coefficients == clean.model.coefficients


def test_leading_zeros(train):
    run = train(files("leading-zeros"))
    assert set(run.model.terms[:4]) == {f"diagnosis={c}" for c in ("042", "0042", "0389", "4280")}
    warned(run, "diagnosis", "leading zeros", "data.numeric")
    assert_pooled(run, frame_of("leading-zeros", dtype={"diagnosis": str}))
    run = train(files("leading-zeros"), "data.numeric=diagnosis")
    assert run.result["warnings"] == []
    assert_pooled(run, frame_of("leading-zeros"))


def test_na_may_be_a_level(train):
    warned(train(files("na-is-a-level")), "region", "'NA'", "data.missing_values")
    run = train(files("na-is-a-level"), "data.missing_values=['']")
    assert run.result["warnings"] == []
    frame = frame_of("na-is-a-level", keep_default_na=False)
    np.testing.assert_allclose(
        run.model.to_sklearn().predict_proba(frame), run.model.predict_proba(frame)
    )
    assert run.result["filled"] == {"region": (frame.region == "").sum()}
    assert_pooled(run, frame)


def test_a_code_for_missing(train):
    frame = frame_of("leading-zeros").drop(columns="diagnosis").reset_index(drop=True)
    frame.loc[::9, "glucose"], frame.loc[::11, "sex"] = -999, "unknown"
    frame.to_csv("coded.csv", index=False)
    run = train("data.file=coded.csv", "data.missing_values=[-999,unknown]")
    np.testing.assert_allclose(
        run.model.to_sklearn().predict_proba(frame), run.model.predict_proba(frame)
    )
    assert_pooled(run, frame.replace(-999, np.nan), "coded.csv")
    assert "'glucose' 27, 'sex' 22" in run.out


def test_a_dot_is_missing(train):
    run = train(files("dot-is-missing"), "model.l2=0", "model.inference=true")
    assert "smoker=(missing)" in run.model.terms
    assert "smoker=." not in run.model.terms
    assert "reference levels: 'smoker=current'" in run.out


def test_ticked_boxes(train):
    run = train(files("ticked-boxes"))
    warned(run, "symptoms", "data.decimal")
    assert_pooled(run, frame_of("ticked-boxes"))
    for mark, term in ((".", "symptoms=1,3"), (",", "symptoms")):
        run = train(files("ticked-boxes"), f"data.decimal={mark}")
        assert (term in run.model.terms, run.result["warnings"]) == (True, [])


def test_a_stray_label(train):
    warned(train(files("stray-label")), "outcome", "b.csv, line 2", "'sik'", "has 3", agent=1)
    run = train(files("stray-label"), "data.positive=sick")
    warned(run, "outcome", "'sik'", "counts as negative", agent=1)
    shutil.copy(CASES / "stray-label/a.csv", "a.csv")
    frame_of("stray-label")[120:].replace("sik", "Sick").to_csv("b.csv", index=False)
    assert "so the model has 3 classes" in train("data.files=*.csv").err


def test_units_in_cells(train, command):
    run, given = train(files("units-in-cells")), frame_of("units-in-cells")
    warned(run, "glucose", "mg/dL")
    np.testing.assert_allclose(
        run.model.to_sklearn().predict_proba(given), run.model.predict_proba(given)
    )
    assert_pooled(run, given.assign(glucose=given.glucose.str[:-6].astype(float)), given)

    molar = given.replace("mg/dL", "mmol/L", regex=True)
    given.to_csv("a.csv", index=False)
    molar.to_csv("b.csv", index=False)
    pd.concat([given, molar]).to_csv("both", index=False)
    for source in ("data.files=*.csv", "data.file=both"):
        message = train(source, status=2).err
        assert "units" in message and "'mg/dL'" in message and "'mmol/L'" in message
    assert "the unit is 'mmol/L'" in command("predict", run.folder, "b.csv", status=2).err


def test_the_run_says_which_class_is_the_event(train):
    run = train(files("case-control"))
    assert "target 'outcome': the event is 'control', against 'case'" in run.out
    assert "data.positive=[case]" in run.out
    swapped = train(files("case-control"), "data.positive=[case]")
    assert (run.result["positive"], swapped.result["positive"]) == (["control"], ["case"])
    assert swapped.model.intercept == pytest.approx(-run.model.intercept)


def test_a_refused_default_target_is_called_the_default(train):
    frame_of("case-control").iloc[:, [0, 2, 3, 1]].to_csv("t.csv", index=False)
    assert "by default the last column, 'glucose'" in train("data.file=t.csv", status=2).err
    assert "default" not in train("data.file=t.csv", "data.target=glucose", status=2).err
