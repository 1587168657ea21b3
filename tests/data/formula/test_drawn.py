"""Drawn formulas and contrasts, on tables with gaps at uneven sites that use every format.

statsmodels fits the pooled table, whose conditions and gaps pandas has seen to.
"""

import io
import os
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

from tests.analysis.test_models import FAMILIES
from tests.data.tables import EXACT, table_of

pytestmark = pytest.mark.usefixtures("shared_agents")

DRAWS = int(os.environ.get("FEDCONS_DRAWS", "15"))
ROWS = 420
#: The codes rise in another order than the names.
DOSES = {1: "Low", 2: "Medium", 5: "High"}
STAGES = ["I", "II", "III"]
FORMATS = ["csv", "parquet", "xlsx", "dta", "sav", "xpt", "csv.gz"]
KINDS = [*FAMILIES, "cox"]
CONTRASTS = ["contr.sum", "contr.helmert", "contr.diff", "contr.poly", "contr.treatment"]

#: Ways to use each column: as fedcons is given it, and in columns that `derived` adds.
AGE = {
    "age": "age",
    "center(age)": "center(age)",
    "poly(age, 2, raw=True)": "poly(age, 2, raw=True)",
    "C(age >= 65)": "C(old)",
    "I(50 <= age < 65)": "middle",
}
LAB = {"lab": "lab", "log(lab)": "log(lab)", "scale(lab)": "scale(lab)", "I(lab >= 5.7)": "high"}
STAGE = {
    "`class`": "stage",
    "C(`class`, contr.sum)": "C(stage, contr.sum)",
    "C(`class`, Treatment('II'))": "C(stage, Treatment('II'))",
    "I(`class` in ['I', 'III'])": "odd",
}
DOSE = {"dose": "dose"} | {f"C(dose, {name})": f"C(dose, {name})" for name in CONTRASTS}


def draw_rows(rng, count):
    frame = pd.DataFrame({"age": rng.integers(35, 85, count) * 1.0})
    frame["lab"] = rng.integers(52, 63, count) / 10
    frame["stage"] = rng.choice(STAGES, count).astype(object)
    frame["dose"] = rng.choice(list(DOSES.values()), count).astype(object)
    return frame


def draw_table(rng, kind):
    frame = draw_rows(rng, ROWS)
    z = 0.02 * (frame.age - 60) + 0.4 * (frame.dose == "High") - 0.3 * (frame.stage == "I")
    frame["time"] = np.ceil(20 * rng.exponential(np.exp(-z)))
    frame["y"] = {
        "linear": z + rng.normal(size=ROWS),
        "logistic": (z + rng.logistic(size=ROWS) > 0) * 1.0,
        "poisson": rng.poisson(3 * np.exp(z)) * 1.0,
        "gamma": rng.gamma(4, np.exp(z)) + 0.01,
        "cox": (rng.random(ROWS) < 0.8) * 1.0,
    }[kind].round(3)
    frame["site"] = np.sort(rng.choice(3, ROWS, p=rng.permutation([0.08, 0.27, 0.65])))
    frame.loc[(frame.site == 0) & (frame.dose == "Medium"), "dose"] = "Low"
    for column in ("age", "lab", "stage", "y"):
        rates = rng.permutation([0, 0.1, 0.2 if column == "y" else 0.3])
        frame.loc[rng.random(ROWS) < rates[frame.site], column] = None
    return frame.assign(spare=np.where(rng.random(ROWS) < 0.5, np.nan, 1.5))


def save(frame, path, form):
    """Each format keeps what it can: labels and codes, an order, or single precision."""
    frame = frame.rename(columns={"stage": "class"}).reset_index(drop=True)
    if form == "parquet":
        dose = pd.Categorical(frame.dose, list(DOSES.values()), ordered=True)
        frame.assign(dose=dose).astype({"lab": "float32"}).to_parquet(path)
    elif form == "xlsx":
        frame.to_excel(f"{path}.xlsx", index=False, na_rep="#N/A")
        os.rename(f"{path}.xlsx", path)
    elif form.startswith("csv"):
        frame = frame.fillna({"age": 999})
        compression = "gzip" if form == "csv.gz" else None
        frame.to_csv(path, index=False, na_rep="#NULL!", compression=compression)
    elif form == "xpt":
        pyreadstat.write_xport(frame.fillna({"class": ""}), path)
    else:
        codes = frame.dose.map({label: code for code, label in DOSES.items()})
        coded = frame.assign(dose=codes).fillna({"class": ""})
        if form == "sav":
            pyreadstat.write_sav(coded, path, variable_value_labels={"dose": DOSES})
        else:  # pandas would rename the column, as Stata reserves the word
            coded = coded.rename(columns={"class": "Class"}).astype({"lab": "float32"})
            coded.to_stata(path, write_index=False, value_labels={"dose": DOSES})


def draw_formula(rng, kind):
    """Return the right side for fedcons and for statsmodels, and the columns that it uses."""
    ways = {"age": AGE, "lab": LAB, "stage": STAGE, "dose": DOSE}
    used = rng.permutation(list(ways))[: rng.integers(2, 5)].tolist()
    ours = [str(rng.choice(list(ways[column]))) for column in used]
    theirs = [ways[column][factor] for column, factor in zip(used, ours, strict=True)]
    start = "0 + " if kind != "cox" and rng.random() < 0.3 else ""
    joint = rng.choice([" + ", " * "])
    sides = (start + " + ".join([joint.join(side[:2]), *side[2:]]) for side in (ours, theirs))
    return *sides, used


def derived(frame, means, stages, doses):
    frame = frame.fillna({**means, "stage": "(missing)"})
    return frame.assign(
        old=frame.age >= 65,
        middle=frame.age.between(50, 65, inclusive="left") * 1.0,
        high=(frame.lab >= 5.7) * 1.0,
        odd=frame.stage.isin(["I", "III"]) * 1.0,
        stage=pd.Categorical(frame.stage, stages),
        dose=pd.Categorical(frame.dose, doses),
    )


def fit_pooled(kind, x, frame, robust):
    if kind == "cox":
        return sm.PHReg(frame.time, x, frame.y, strata=frame.site, ties="efron").fit(tol=1e-12)
    model = sm.GLM(frame.y.to_numpy(), x, FAMILIES[kind])
    cov_type = "HC0" if robust else "nonrobust"
    return model.fit(tol=1e-12, tol_criterion="params", maxiter=300, cov_type=cov_type)


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda seed: seed not in (1, 4))
@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_drawn_formula_on_a_drawn_table(train, command, seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    forms = [FORMATS[(3 * seed + site) % len(FORMATS)] for site in range(3)]
    frame = draw_table(rng, kind)
    for site, form in enumerate(forms):
        save(frame[frame.site == site].drop(columns="site"), f"site{site}", form)
    ours, theirs, used = draw_formula(rng, kind)
    missing, robust = rng.choice(["mean", "drop"]), kind != "cox" and rng.random() < 0.3
    run = train(
        "data.files=site*",
        f"model.formula=y ~ {ours}",
        f"model.kind={kind}",
        f"data.missing={missing}",
        "data.missing_values={age: [999]}",
        f"model.robust={robust}",
        *(["data.time=time"] if kind == "cox" else []),
        *EXACT,
    )

    frame = frame.dropna(subset=["y", *used] if missing == "drop" else "y")
    stages = [*STAGES, "(missing)"] if frame.stage.isna().any() else STAGES
    has_order = {"parquet", "dta", "sav"} & set(forms)
    doses = list(DOSES.values()) if has_order else sorted(DOSES.values())
    agreed = frame[["age", "lab"]].mean().to_dict(), stages, doses
    design = model_matrix(theirs, derived(frame, *agreed))
    kept = slice(1 if kind == "cox" else 0, None)
    x = np.asarray(design, dtype=float)[:, kept]
    fit, table = fit_pooled(kind, x, frame, robust), table_of(run)
    assert run.result["rows"] == len(frame)
    np.testing.assert_allclose((table.estimate - fit.params) / fit.bse, 0, atol=1e-6)
    np.testing.assert_allclose(table.std_error, fit.bse, rtol=1e-6)

    # The new rows have a gap, and a level that counts as the reference.
    new = draw_rows(rng, 12)
    new.loc[0, "lab"] = None
    as_known = new.copy()
    if "`class` in" not in ours:
        new.loc[1, "stage"] = "IV"
        as_known.loc[1, "stage"] = "II" if re.search(r"Treatment\('II", ours) else "I"
    save(new, "new", rng.choice(FORMATS))
    printed = pd.read_csv(io.StringIO(command("predict", run.folder, "new").out))
    new_x = design.model_spec.get_model_matrix(derived(as_known, *agreed))
    scores = np.asarray(new_x, dtype=float)[:, kept] @ fit.params
    np.testing.assert_allclose(printed.score, scores, atol=1e-6)
    if kind == "cox":
        wanted = np.exp(scores - x.mean(axis=0) @ fit.params)
        np.testing.assert_allclose(printed.relative_hazard, wanted, rtol=1e-6)
    else:
        found = printed.probability if kind == "logistic" else printed.prediction
        np.testing.assert_allclose(found, fit.model.family.fitted(scores), rtol=1e-6, atol=1e-6)
