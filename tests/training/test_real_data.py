"""The command on public data, against the pooled rows in scikit-learn or CVXPY."""

import io

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn import datasets, metrics

from tests.commands import distance, heart_frame, pooled_scores, prepared
from tests.optim.problems import solve_exactly

pytestmark = pytest.mark.usefixtures("shared_agents")

PPCM = "optimizer.name=ppcm"


def assert_pooled(run, frame, y, kind, **options):
    wanted = pooled_scores(kind, prepared(frame), y, **options)
    assert run.result["status"] == "converged"
    assert distance(run.model.decision_function(frame), wanted) < 1e-5
    return wanted


@pytest.fixture
def patients(hospitals):
    frame = heart_frame(hospitals)
    return frame, (frame.pop("13") > 0).to_numpy()


@pytest.mark.parametrize(
    ("name", "cost", "most"),
    [
        ("ppcm", "rounds", 85),
        ("auto", "rounds", 40),
        ("lbfgs", "rounds", 42),
        ("dpmm", "rounds", 85),
        ("extend_music", "rounds", 170),
    ],
)
def test_heart(train, heart, patients, name, cost, most):
    run, (frame, y) = train(*heart, f"optimizer.name={name}"), patients
    z = assert_pooled(run, frame, y, "logistic")
    assert run.result[cost] <= most
    assert run.result["metrics"]["train"] == {
        "rows": 920,
        "accuracy": pytest.approx(metrics.accuracy_score(y, z > 0)),
        "log_loss": pytest.approx(metrics.log_loss(y, 1 / (1 + np.exp(-z)))),
        "auc": pytest.approx(metrics.roc_auc_score(y, z), abs=1e-4),
    }


@pytest.mark.parametrize(
    ("name", "chosen", "most"), [("auto", "newton", 80), ("dpmm", "dpmm", 600)]
)
def test_heart_hinge(train, heart, patients, name, chosen, most):
    run, (frame, y) = train(*heart, "model.kind=svm", f"optimizer={name}"), patients
    w, b, signs = cp.Variable(13), cp.Variable(), 2 * y - 1
    losses = cp.pos(1 - cp.multiply(signs, prepared(frame) @ w + b))
    best = solve_exactly(cp.Problem(cp.Minimize((cp.sum(losses) + cp.sum_squares(w) / 2) / 920)))
    scales = frame.fillna(frame.mean()).std(ddof=0)
    penalty = ((pd.Series(run.model.coefficients) * scales) ** 2).sum() / 2
    found = (np.maximum(1 - signs * run.model.decision_function(frame), 0).sum() + penalty) / 920
    assert (run.result["optimizer"], run.result["objective"]) == (chosen, pytest.approx(found))
    assert found == pytest.approx(best, rel=1e-5)
    assert run.result["steps"] <= most


@pytest.mark.parametrize("name", ["ppcm", "auto"])
def test_heart_lasso_has_exact_zeros(train, heart, patients, name):
    run, (frame, y) = train(*heart, "model.l1=0.03", f"optimizer.name={name}"), patients
    w, b = cp.Variable(13), cp.Variable()
    z = prepared(frame) @ w + b
    smooth = (cp.sum(cp.logistic(z)) - y @ z + cp.sum_squares(w) / 2) / 920
    solve_exactly(cp.Problem(cp.Minimize(smooth + 0.03 * cp.norm1(w))))
    assert distance(run.model.decision_function(frame), z.value) < 1e-5
    zeros = [value == 0 for value in run.model.coefficients.values()]
    assert zeros == list(np.abs(w.value) < 1e-7)
    assert any(zeros)


@pytest.mark.parametrize("positive", [False, True])
def test_wine(train, data, positive):
    files = sorted((data / "wine").glob("*.csv"))
    keys = "model.kind=linear", *["model.bounds=[0,null]"] * positive
    run = train(f"data.files={data}/wine/*.csv", *keys, PPCM)
    frame = pd.concat([pd.read_csv(file, sep=";") for file in files])
    y, options = frame.pop("quality"), {"solver": "lbfgs", "positive": True, "tol": 1e-14}
    z = assert_pooled(run, frame, y, "linear", **(options if positive else {}))
    assert run.result["steps"] <= 120
    assert run.result["metrics"]["train"]["r2"] == pytest.approx(metrics.r2_score(y, z))
    assert run.result["metrics"]["train"]["rmse"] == pytest.approx(np.sqrt(np.mean((y - z) ** 2)))


@pytest.mark.slow
def test_housing(train, data):
    keys = "data.target=median_house_value", "data.split=sorted:latitude", "model.kind=linear"
    run = train(f"data.file={data}/housing/housing.csv", "agents=8", *keys, PPCM)
    frame = pd.read_csv(data / "housing/housing.csv")
    assert_pooled(run, frame, frame.pop("median_house_value"), "linear")
    assert run.result["rounds"] <= 140


@pytest.mark.slow_if(lambda name: name == "ppcm")
@pytest.mark.parametrize(
    ("name", "cost", "most"), [("ppcm", "rounds", 180), ("auto", "rounds", 130)]
)
def test_adult(train, command, data, name, cost, most):
    keys = "data.split=sorted:0", f"data.test={data}/adult/adult.test", f"optimizer.name={name}"
    run = train(f"data.file={data}/adult/adult.data", "agents=8", *keys)
    frame = pd.read_csv(data / "adult/adult.data", header=None, skipinitialspace=True)
    frame = frame.rename(columns=str)
    assert_pooled(run, frame, frame.pop("14"), "logistic")
    assert run.result[cost] <= most

    truth = pd.read_csv(data / "adult/adult.test", header=None, skiprows=1)[14].str.strip(" .")
    printed = command("predict", run.folder, data / "adult/adult.test").out
    accuracy = (pd.read_csv(io.StringIO(printed))["prediction"] == truth).mean()
    assert run.result["metrics"]["test"]["rows"] == 16_281
    assert run.result["metrics"]["test"]["accuracy"] == pytest.approx(accuracy)
    assert accuracy > 0.85


@pytest.mark.slow_if(lambda name: name == "ppcm")
@pytest.mark.parametrize("name", ["ppcm", "auto"])
def test_bike_poisson(train, data, name):
    keys = "data.drop=[instant,casual,registered]", "data.split=by:season", "model.kind=poisson"
    run = train(f"data.file={data}/bike/hour.csv", *keys, f"optimizer.name={name}")
    frame = pd.read_csv(data / "bike/hour.csv")
    frame = frame.drop(columns=["instant", "casual", "registered", "dteday"])
    y = frame.pop("cnt")
    z = assert_pooled(run, frame, y, "poisson")
    deviance = metrics.mean_poisson_deviance(y, np.exp(z))
    assert run.result["metrics"]["train"]["deviance"] == pytest.approx(deviance)
    assert "'dteday', which holds dates" in run.err


def test_letter_multinomial(train, data):
    file = data / "letter/letter-recognition.data"
    run = train(f"data.file={file}", "data.target=0", "data.split=label", "data.rows=6000")
    frame = pd.read_csv(file, header=None, nrows=6000).rename(columns=str)
    assert_pooled(run, frame, frame.pop("0"), "logistic")


@pytest.mark.slow_if(lambda name: name == "ppcm")
@pytest.mark.parametrize("name", ["ppcm", "auto"])
def test_penguins_where_each_island_lacks_a_species(train, data, name):
    file = data / "penguins/penguins.csv"
    keys = "data.target=species", "data.split=by:island", f"optimizer.name={name}"
    run = train(f"data.file={file}", *keys)
    frame = pd.read_csv(file)
    assert_pooled(run, frame, frame.pop("species"), "logistic")
    assert run.result["agents"] == 3
    assert list(run.model.coefficients) == ["Adelie", "Chinstrap", "Gentoo"]


@pytest.mark.slow_if(lambda name: name == "a9a.txt")
@pytest.mark.parametrize(("name", "other"), [("a9a.txt", "a9a.t"), ("dna.scale", "dna.scale")])
def test_libsvm(train, data, name, other):
    run = train(f"data.file={data}/libsvm/{name}")
    x, y = datasets.load_svmlight_file(str(data / "libsvm" / name))
    wanted = pooled_scores("logistic", x, y)
    assert distance(run.model.decision_function(data / "libsvm" / name), wanted) < 1e-5
    truth = datasets.load_svmlight_file(str(data / "libsvm" / other))[1]
    assert np.mean(run.model.predict(data / "libsvm" / other) == truth) > 0.84


@pytest.mark.slow
@pytest.mark.parametrize("split", ["iid", "label", "dirichlet", "sorted:alcohol"])
def test_every_split_gives_the_pooled_model(train, split):
    frame, y = datasets.load_wine(as_frame=True, return_X_y=True)
    assert_pooled(train("data.dataset=wine", f"data.split={split}"), frame, y, "logistic")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["ppcm", "auto"])
@pytest.mark.parametrize(("sizes", "noise"), [((5, 10_000), 1), ((200, 300, 100), 1e-5)])
def test_uneven_sites_and_nearly_collinear_columns(train, sizes, noise, name):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(sum(sizes), 4)), columns=list("abcy"))
    frame["c"] = frame.a + noise * frame.c
    frame["y"] += frame.a - 2 * frame.b
    for site, rows in enumerate(np.split(frame.index, np.cumsum(sizes)[:-1])):
        frame.loc[rows].to_csv(f"site{site}.csv", index=False)
    run = train("data.files=site*.csv", "model.kind=linear", "model.l2=0", f"optimizer.name={name}")
    assert_pooled(run, frame, frame.pop("y"), "linear", alpha=0)


def test_sites_that_lack_a_class_a_level_or_a_whole_column(train):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"a": rng.normal(size=300), "b": rng.normal(size=300), "constant": 0.1})
    frame["g"] = np.r_[rng.choice(["p", "q"], 100), rng.choice(["q", "r", None], 200)]
    frame["w"], frame["y"] = rng.uniform(0, 3, 300), (frame.a + rng.normal(size=300) > 0) * 1
    frame.loc[:99, "b"], frame.loc[200:, "y"] = np.nan, 1
    for site in range(3):
        part = frame[100 * site : 100 * site + 100].assign(empty=None)
        part[rng.permutation(part.columns)].to_csv(f"site{site}.csv", index=False)
    keys = "data.target=y", "data.sample_weight=w", "model.class_weight=balanced"
    run = train("data.files=site*.csv", *keys)
    y, weights = frame.pop("y"), frame.pop("w")
    # What "balanced" means in scikit-learn 1.9. In 1.5 it counts rows, whatever their weights.
    balanced = (weights.sum() / 2 / weights.groupby(y).sum()).to_dict()
    assert_pooled(run, frame, y, "logistic", sample_weight=weights, class_weight=balanced)


def test_wide_sparse_sites_that_differ_in_their_highest_index(train):
    from scipy import sparse

    rng = np.random.default_rng(2)
    x = sparse.random_array((1200, 3000), density=0.01, random_state=rng).tolil()
    x[:600, 2500:] = 0
    x = sparse.csr_matrix(x)
    y = (x @ rng.normal(size=3000) > 0) * 1
    for site, rows in enumerate([slice(600), slice(600, None)]):
        datasets.dump_svmlight_file(x[rows], y[rows], f"site{site}.svm", zero_based=False)
    run = train("data.files=site*.svm")
    wanted = pooled_scores("logistic", x, y, solver="newton-cg")
    assert run.result["optimizer"] == "lbfgs"
    assert distance(run.model.decision_function(x), wanted) < 1e-5


def test_npz_is_not_standardised(train):
    x, y = datasets.load_diabetes(return_X_y=True)
    np.savez("a.npz", X=x[:100], y=y[:100])
    np.savez("b.npz", X=x[100:], y=y[100:])
    run = train("data.files=[a.npz,b.npz]", "model.kind=linear")
    assert distance(run.model.predict(x), pooled_scores("linear", x, y)) < 1e-5


def test_unscaled_columns_far_from_zero(train):
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"time": 1.7e9 + 1e3 * rng.normal(size=90), "a": rng.normal(size=90)})
    frame.assign(y=(y := frame.a + rng.normal(size=90))).to_csv("all.csv", index=False)
    run = train("data.file=all.csv", "data.standardize=false", "model.kind=linear", PPCM)
    assert distance(run.model.predict(frame), pooled_scores("linear", frame.to_numpy(), y)) < 1e-5


def test_extend_music_on_a_wide_sparse_lasso(train, tmp_path):
    """Columns from common to rare, on which one step size for all would crawl."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(5, 1205)
    x = rng.random((600, 1200)) < 20 * odds / odds.sum()
    y = x @ (rng.normal(0, 2, 1200) * (rng.random(1200) < 0.2)) + rng.logistic(size=600) > 0
    datasets.dump_svmlight_file(x.astype(float), y, str(tmp_path / "wide.svm"))
    keys = "data.file=wide.svm", "agents=2", "model.l1=0.003", "model.l2=0", "stop.max_steps=2500"
    found, wanted = (train(*keys, f"optimizer={name}") for name in ("extend_music", "lbfgs"))
    assert found.result["objective"] == pytest.approx(wanted.result["objective"], rel=1e-9)
