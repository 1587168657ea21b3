"""The models that studies use, against statsmodels on the pooled rows."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

from fedcons import InputError
from tests.analysis.test_analysis import save

pytestmark = pytest.mark.usefixtures("shared_agents")

EXACT = "model.l2=0", "model.inference=true"
SITES = "data.files=site*.csv"
FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def study(kind="linear"):
    """Three sites' files, of which the last has no stage III."""
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"age": rng.normal(60, 10, 360).round(), "years": rng.uniform(1, 5, 360)})
    frame["sex"], frame["grade"] = rng.choice(["F", "M"], 360), rng.integers(1, 4, 360)
    frame["stage"] = [*rng.choice(["I", "II", "III"], 240), *rng.choice(["I", "II"], 120)]
    z = 0.03 * (frame.age - 60) + 0.5 * (frame.stage == "II") * (frame.sex == "M")
    if kind == "cox":
        frame["time"] = np.ceil(10 * rng.exponential(np.exp(-z)))
    frame["y"] = {
        "linear": 9 + z + rng.normal(size=360),
        "logistic": (z + rng.logistic(size=360) > 0) * 1,
        "poisson": rng.poisson(frame.years * np.exp(z)),
        "gamma": rng.gamma(3, np.exp(z)),
        "cox": (rng.random(360) < 0.7) * 1,
    }[kind]
    save(frame)
    return frame


def glm(formula, frame, kind, cov_type="nonrobust", **options):
    y, x = model_matrix(formula, frame)
    model = sm.GLM(np.ravel(y), pd.DataFrame(x), FAMILIES[kind], **options)
    return model.fit(tol=1e-14, tol_criterion="params", maxiter=200, cov_type=cov_type)


def cox(formula, frame, time, event, strata, **options):
    x = pd.DataFrame(model_matrix(formula, frame)).drop(columns="Intercept")
    fit = sm.PHReg(frame[time], x, frame[event], strata=strata, ties="efron", **options).fit()
    return fit, pd.Series(fit.params, x.columns)


def assert_table(run, params, errors, rename=str):
    table = pd.read_csv(run.folder / "coefficients.csv", index_col="term")
    params = params.rename(rename)
    assert sorted(table.index) == sorted(params.index)
    np.testing.assert_allclose(table.estimate[params.index], params, rtol=1e-6)
    np.testing.assert_allclose(table.std_error[params.index], errors, rtol=1e-6)
    return table


def plain(term):
    return term.replace("[T.", "=").strip("]").replace("Inter", "inter")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", sorted(FAMILIES))
def test_a_formula_with_an_offset(train, kind):
    frame, formula = study(kind), "y ~ age + I(age**2) + sex * C(stage) + C(grade)"
    run = train(
        SITES, f"model.kind={kind}", f"model.formula={formula}", "model.offset=years", *EXACT
    )
    fit = glm(formula, frame, kind, offset=frame.years)
    assert_table(run, fit.params, fit.bse)
    assert run.result["deviance"] == pytest.approx(fit.deviance, rel=1e-9)
    assert run.result["aic"] == pytest.approx(fit.aic, rel=1e-9)
    assert run.result["warnings"] == []
    scores = run.model.decision_function(frame.drop(columns="y")[300:])
    np.testing.assert_allclose(scores, fit.model.family.link(fit.mu)[300:], atol=1e-7)
    with pytest.raises(InputError, match="years"):
        run.model.predict(frame.drop(columns="years"))
    with pytest.raises(InputError, match=r"model\.formula"):
        run.model.to_sklearn()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "formula",
    [
        "np.log(y) ~ center(age) * sex + scale(log(years)) + I(center(age)**2)",
        "y ~ 0 + stage + stage:age + I(age > 65) + grade + C(grade):years",
        "y ~ bs(age, knots=[55, 65], lower_bound=20, upper_bound=99) + poly(years, 2, raw=True)",
        "y ~ C(stage, contr.treatment('II')) + C(sex, contr.sum) + C(grade, Treatment(3)):age",
        "y ~ (. - years - grade)**2",
    ],
)
def test_terms_are_formulaics_on_the_pooled_rows(train, formula):
    frame = study()
    run = train(SITES, "model.kind=linear", f"model.formula={formula}", *EXACT)
    fit = glm(formula, frame, "linear")
    assert_table(run, fit.params, fit.bse)
    np.testing.assert_allclose(run.model.predict(frame[:3]), fit.mu[:3])


def test_a_formula_with_many_levels_and_missing_cells(train):
    frame = study().assign(ward=[f"w{i % 90}" for i in range(360)])
    frame.loc[::7, "age"] = frame.loc[::11, "sex"] = None
    save(frame)
    formula = "y ~ log(age) + sex + C(ward):stage"
    run = train(SITES, "model.kind=linear", f"model.formula={formula}")
    levels = pd.Categorical(frame.sex.fillna("(missing)"), ["F", "M", "(missing)"])
    wanted = model_matrix(formula, frame.assign(sex=levels).fillna({"age": frame.age.mean()})).rhs
    np.testing.assert_allclose(run.model.transform(frame), wanted[run.model.terms])
    assert len(run.model.terms) > 256 and run.result["filled"] == {"age": 52, "sex": 33}


@pytest.mark.parametrize(
    "term",
    [
        "{open('ran', 'w')}",
        "I(__import__('os').mkdir('ran'))",
        "np.save('ran', age)",
        "I(age.tofile('ran'))",
        "C(sex, open('ran', 'w'))",
        "bs(age, knots=open('ran', 'w'), lower_bound=0, upper_bound=99)",
        "I([open('ran', 'w') for x in age])",
        "I((lambda: open('ran', 'w'))())",
    ],
)
def test_no_formula_runs_code(command, train, tmp_path, term):
    study()
    assert "model.formula" in train(SITES, f"model.formula=y ~ {term}", status=2).err
    stored = {"format_version": 2, "target": {"name": "y"}, "files": {}}
    stored["columns"] = [{"name": "age", "mean": 0}, {"name": "sex", "levels": ["F", "M"]}]
    stored["formula"] = {"text": f"y ~ {term}", "reduced": True, "moments": {}}
    (tmp_path / "model.json").write_text(json.dumps(stored))
    assert "model.formula" in command("predict", "model.json", "site0.csv", status=2).err
    assert not list(tmp_path.glob("ran*"))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (["model.formula=y ~ bs(age, df=4)"], "bs would learn"),
        (["model.formula=y ~ poly(age, 2)"], "poly would learn"),
        (["model.formula=y ~ I(age - np.mean(age))"], "np.mean would learn"),
        (["model.formula=y ~ (age + sex + stage)**19"], "limit"),
        (["model.formula=y ~ I(age**9**9**9)"], "too large"),
        (["model.formula=y ~ age +"], "cannot be read"),
        (["model.formula=y ~ agee"], "did you mean 'age'"),
        (["model.formula=y ~ log(sex)"], "not one column of numbers"),
        (["model.formula=y ~ log(grade - 1)"], "site0.csv, line"),
        (["model.formula=y ~ age", "data.target=years"], "leave one out"),
        (["data.reference.sex=X"], "which has only 'F', 'M'"),
        (["data.levels.stage=[I,II]"], "'III' is not in data.levels"),
        (["data.levels=[a]"], "an entry for each column"),
        (["model.exposure=age", "model.kind=svm"], "does not take model.exposure"),
        (["model.exposure=y"], "names the target"),
        (["model.kind=cox"], "needs data.time"),
        (["model.kind=cox", "data.time=age", "data.sample_weight=years"], "does not take"),
    ],
)
def test_refusals(train, keys, said):
    study()
    assert said in train(SITES, "model.kind=linear", *keys, status=2).err


def test_references_declared_levels_and_dropped_rows(train):
    frame = study("gamma")
    frame.loc[::9, "age"] = frame.loc[::13, "sex"] = frame.loc[5, "years"] = None
    save(frame)
    keys = SITES, "model.kind=gamma", "model.exposure=years", *EXACT, "model.robust=true"
    assert "line 2, column 'age'" in train(*keys, "data.missing=refuse", status=2).err
    assert "data.missing=drop" in train(*keys, status=2).err
    run = train(
        *keys, "data.missing=drop", "data.reference.sex=M", "data.levels={stage: [III, I, II]}"
    )
    frame = frame.dropna().astype({"sex": pd.CategoricalDtype(["M", "F"])})
    frame = frame.astype({"stage": pd.CategoricalDtype(["III", "I", "II"])})
    fit = glm(
        "y ~ age + sex + grade + stage", frame, "gamma", "HC0", exposure=frame.years.to_numpy()
    )
    assert_table(run, fit.params, fit.bse, plain)
    assert (run.result["rows"], run.result["dropped_rows"]) == (len(frame), 360 - len(frame))


@pytest.mark.slow_if(lambda more: more != [])
@pytest.mark.parametrize("kind", ["linear", "logistic", "cox"])
@pytest.mark.parametrize("more", [[], ["model.formula=y ~ scale(age) + C(sex)", "optimizer=ppcm"]])
def test_a_site_that_dropping_leaves_without_rows(train, kind, more):
    frame = study(kind)
    frame.loc[120:239, "age"] = None
    frame["y"] = frame.y.map({0: "no", 1: "yes"}) if kind == "logistic" else frame.y
    save(frame)
    keys = (
        f"model.kind={kind}",
        *["data.time=time"] * (kind == "cox"),
        "data.missing=drop",
        *more,
        *EXACT,
    )
    run, rest = train(SITES, *keys), train("data.files=[site0.csv,site2.csv]", *keys)
    assert "no row is left" in run.err
    tables = (pd.read_csv(r.folder / "coefficients.csv", index_col="term") for r in (run, rest))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_a_penalty_is_warned_of(train):
    study()
    run = train(SITES, "model.kind=linear", "model.inference=true")
    assert "set model.l2=0" in run.err and "not valid" in run.result["warnings"][0]["message"]


def test_cox(train, command):
    frame, strata = study("cox"), np.arange(360) // 120
    run = train(SITES, "model.kind=cox", "data.time=time", "model.offset=years", *EXACT)
    fit, params = cox("age + sex + grade + stage", frame, "time", "y", strata, offset=frame.years)
    table = assert_table(run, params, fit.bse, plain)
    np.testing.assert_allclose(table.hazard_ratio, np.exp(table.estimate))
    assert run.result["aic"] == pytest.approx(2 * len(params) - 2 * fit.llf)
    z, t, event = run.model.decision_function(frame), frame.time.to_numpy(), frame.y.to_numpy() == 1
    first = (t[:, None] < t) | ((t[:, None] == t) & ~event)
    pairs = first & event[:, None] & (strata[:, None] == strata)
    right = (np.sign(z[:, None] - z)[pairs].mean() + 1) / 2
    assert run.result["metrics"]["train"]["concordance"] == pytest.approx(right)
    assert run.model.intercept == 0 and run.model.classes is None
    line = command("predict", run.folder, "site0.csv").out.splitlines()[1]
    np.testing.assert_allclose(
        json.loads(f"[{line}]"), [np.exp(z[0]), z[0], np.exp(z[0] - z.mean())]
    )


def test_cox_without_censoring_and_with_a_site_that_has_no_event(train):
    frame, keys = study("cox"), (SITES, "model.kind=cox", "data.time=time", *EXACT)
    for events in (np.ones(360, int), frame.y * (frame.index >= 120)):
        save(frame := frame.assign(y=events))
        fit, params = cox("age + sex", frame, "time", "y", np.arange(360) // 120)
        assert_table(train(*keys, "model.formula=y ~ age + sex"), params, fit.bse)


def test_cox_cross_validation_is_of_the_partial_likelihood(train):
    frame, strata, folds = study("cox"), np.arange(360) // 120, np.arange(360) % 3
    keys = "model.kind=cox", "data.time=time", "model.formula=y ~ age + sex", "cv.values=[0]"
    run, losses = train(SITES, *keys, "cv.folds=3"), []
    whole = cox("age + sex", frame, "time", "y", strata)[0].model
    for fold in range(3):
        fit = cox("age + sex", frame[folds != fold], "time", "y", strata[folds != fold])[0]
        losses.append((fit.llf - whole.loglike(fit.params)) / 120)
    assert run.result["cv"]["losses"] == pytest.approx([np.mean(losses)], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [["model.kind=gamma", "model.exposure=years"], ["model.kind=cox", "data.time=time"]]
)
def test_the_four_methods_checkpoints_and_held_out_rows(train, command, keys):
    frame = study(keys[0].partition("=")[2])
    keys = SITES, *keys, "model.formula=y ~ center(age) + sex * stage"
    best = train(*keys).model.decision_function(frame)
    for method, bound in {"ppcm": 1e-5, "dpmm": 1e-5, "extend_music": 1e-5, "wagm": 0.1}.items():
        run = train(
            *keys, f"optimizer={method}", "stop.max_steps=400", status=3 * (method == "wagm")
        )
        assert np.linalg.norm(run.model.decision_function(frame) - best) < bound * np.linalg.norm(
            best
        )
    cut = train(*keys, "optimizer=ppcm", "stop.max_steps=9", status=3)
    command("train", cut.folder, "resume=true", "stop.max_steps=400")
    assert cut.bits == train(*keys, "optimizer=ppcm").bits
    run = train(
        *keys, "data.test=0.3", "local_baseline=true", "cv.folds=sites", "cv.values=[1,0.01]"
    )
    assert all(site["alone"]["rows"] == 36 for site in run.result["local_baseline"])


def test_describe(command):
    frame = study()
    frame.loc[::9, "age"] = frame.loc[::13, "sex"] = None
    save(frame)
    assert "360 rows" in command("describe", SITES, "out=table").out
    table = pd.read_csv("table/describe.csv")
    assert list(table) == ["column", "level", "count", "missing", "mean", "std"]
    numbers, wanted = table[table.level.isna()].set_index("column"), frame.describe().T
    np.testing.assert_allclose(numbers[["count", "mean", "std"]], wanted[["count", "mean", "std"]])
    assert dict(table.groupby("column").missing.first()) == dict(frame.isna().sum())
    for name in ("sex", "stage"):
        counts = table[table.column == name].set_index("level")["count"]
        assert dict(counts) == dict(frame[name].value_counts())


def test_insurance(train, data):
    path, formula = data / "counts/insurance.csv", "Claims ~ C(District) + Group + Age"
    keys = "model.kind=poisson", "model.exposure=Holders", f"model.formula={formula}"
    run, frame = (
        train(f"data.file={path}", "data.split=by:District", *keys, *EXACT),
        pd.read_csv(path),
    )
    fit = glm(formula, frame, "poisson", exposure=frame.Holders)
    assert_table(run, fit.params, fit.bse)


def test_quine(train, data):
    path, formula = data / "counts/quine.csv", "Days ~ Eth * Sex + Age * Eth + Lrn"
    run = train(f"data.file={path}", "model.kind=poisson", f"model.formula={formula}", *EXACT)
    fit = glm(formula, pd.read_csv(path), "poisson")
    assert_table(run, fit.params, fit.bse)


def test_gamma_on_housing(train, data):
    path, keys = data / "housing/housing.csv", ("model.kind=gamma", "data.missing=drop")
    run = train(
        f"data.file={path}",
        "data.target=median_house_value",
        "data.split=sorted:latitude",
        *keys,
        *EXACT,
    )
    model = glm("median_house_value ~ .", pd.read_csv(path).dropna(), "gamma").model
    # Its IRLS cycles on these rows, so Newton's method finds the optimum, and IRLS takes no step.
    best = model.fit(method="newton", tol=1e-12, maxiter=200).params
    fit = model.fit(start_params=best, maxiter=1)
    np.testing.assert_allclose(fit.params, best, rtol=1e-7)
    assert_table(run, fit.params, fit.bse, plain)


def test_rossi(train, data):
    frame = pd.read_csv(path := data / "survival/rossi.csv")
    keys = "model.kind=cox", "data.time=week", "data.target=arrest", "data.split=blocks"
    fit, params = cox(" + ".join(frame.columns[2:]), frame, "week", "arrest", np.arange(432) // 108)
    assert_table(train(f"data.file={path}", *keys, *EXACT), params, fit.bse)


def test_lung(train, data):
    frame = pd.read_csv(data / "survival/lung.csv")
    sites = frame.pop("inst").fillna(0) % 3
    for site, rows in frame.groupby(sites):
        rows.to_csv(f"site{site:.0f}.csv", index=False)
    keys = "model.kind=cox", "data.time=time", "data.target=status", "data.missing=drop"
    frame = frame.dropna()
    fit, params = cox(" + ".join(frame.columns[2:]), frame, "time", "status", sites[frame.index])
    assert_table(train(SITES, *keys, *EXACT), params, fit.bse)
