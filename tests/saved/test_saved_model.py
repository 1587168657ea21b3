import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import fedcons
from tests.commands import shell

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.fixture
def frame(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(60, 9, 200), "smoker": rng.random(200) < 0.4})
    frame["ward"], frame["stage"] = rng.choice(["a b", "c", None], 200), rng.integers(1, 4, 200)
    frame["treated"], frame["visits"] = rng.choice(["yes", "no"], 200), rng.poisson(2, 200)
    frame["outcome"] = rng.choice(["better", "same", "worse"], 200)
    frame.loc[::9, ["age", "stage"]] = np.nan
    frame.to_csv(tmp_path / "all.csv", index=False)
    return frame


def test_exports_predict_the_same_without_fedcons(train, frame, tmp_path):
    base = "data.file=all.csv", "data.categorical=[stage]", "agents=2"
    np.savez("all.npz", X=frame[["age", "visits"]], y=frame.smoker)
    new = frame.replace({"ward": {"c": "unseen"}}).iloc[:, ::-1]
    cases = []
    for keys, rows in [
        (base, new),
        ((*base, "data.target=smoker", "model.kind=svm", "model.loss=squared_hinge"), new),
        ((*base, "data.target=visits", "model.kind=poisson"), new),
        ((*base, "data.target=visits", "model.kind=linear"), new),
        (("data.file=all.npz",), frame[["age", "visits"]].to_numpy()),
    ]:
        model = train(*keys).model
        scores = model.to_torch()(torch.tensor(model.transform(rows))).squeeze(1).detach()
        np.testing.assert_allclose(scores, model.decision_function(rows))
        method = "predict_proba" if model.kind == "logistic" else "predict"
        cases += [
            (model.to_sklearn(), m, rows, getattr(model, m)(rows)) for m in {method, "predict"}
        ]
    (tmp_path / "cases").write_bytes(pickle.dumps(cases))
    script = """
import pickle, sys, numpy
sys.modules["fedcons"] = None
for pipeline, method, rows, wanted in pickle.load(open("cases", "rb")):
    found = getattr(pipeline, method)(rows)
    numeric = wanted.dtype == float
    print(numpy.allclose(found, wanted, 1e-12, 0) if numeric else all(found == wanted))
"""
    assert shell(sys.executable, "-c", script).out.split() == ["True"] * len(cases)


def test_the_coefficients_in_the_file_are_the_model(train, frame):
    run = train(
        "data.file=all.csv", "data.target=visits", "model.kind=linear", "data.drop=[outcome]"
    )
    stored = json.loads(run.bits)
    w, row = stored["coefficients"], frame.dropna().iloc[0]
    numbers = sum(w[name] * row[name] for name in ("age", "smoker", "stage"))
    by_hand = stored["intercept"] + numbers + w[f"ward={row.ward}"] + w[f"treated={row.treated}"]
    assert run.model.predict(frame.dropna()[:1])[0] == pytest.approx(by_hand)


def test_a_damaged_or_later_model_is_refused(train, frame, tmp_path):
    stored = json.loads(train("data.file=all.csv").bits)
    broken = [json.dumps({k: v for k, v in stored.items() if k != key}) for key in stored]
    for text in ["", "[]", *broken, json.dumps({**stored, "format_version": 99})]:
        (tmp_path / "model.json").write_text(text)
        with pytest.raises(fedcons.InputError, match=r"damaged|later fedcons"):
            fedcons.load(tmp_path)
