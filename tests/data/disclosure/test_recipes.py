"""A shared recipe cannot make a study's totals show single rows, and honest recipes still run."""

import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch.distributed as dist

import fedcons
from tests.commands import ROOT
from tests.network.tls.studies import NAMES, approval, at_all_sites, be_site, own_words, write_study

pytestmark = pytest.mark.usefixtures("shared_agents")

SITES = "north", "south", "east"
LINEAR = {"kind": "linear", "formula": "bp ~ age"}
EVERY_MRN = [*range(1000, 1101), *range(2000, 2117), *range(3000, 3133)]
CENTRED = " + ".join(f"0*center((mrn=={mrn})*bp)" for mrn in (3000, 3001))
#: The messages that hold only names, flags, counts and random numbers.
HARMLESS = {
    "settings",
    "control",
    "refusal",
    "columns",
    "cardinality",
    "levels",
    "counts",
    "sketch",
}


def write_clinics(change=lambda frame, site: frame, **sections):
    write_study(**{"model": {}, **sections})
    frames = []
    for site, source in zip(SITES, ("north", "south", "west"), strict=True):
        shutil.copy(ROOT / f"tests/cases/study/{source}.csv", f"{site}.csv")
        frames.append(change(pd.read_csv(f"{site}.csv"), site))
        frames[-1].to_csv(f"{site}.csv", index=False)
    return pd.concat(frames)


def linear(formula):
    return {"model": {"kind": "linear", "formula": formula}}


def audit(site="north", out="out"):
    return pd.read_json(f"{out}-{site}/audit.jsonl", lines=True)


PRYING = {
    "a class for each row": (
        {
            "model": {"formula": "mrn ~ age + bp + outcome", "l2": 1000},
            "data": {"levels": {"mrn": EVERY_MRN}},
        },
        "site.max_terms_per_row",
    ),
    "a term for one row": (linear("bp ~ I(mrn == 2017)"), "'mrn == 2017'"),
    "centred cells": ({"model": {"formula": f"outcome ~ I(age + {CENTRED})"}}, "'mrn == 3000'"),
    "one weight": ({"model": LINEAR, "data": {"sample_weight": "rare"}}, "data.sample_weight"),
    "folds of one row": ({"model": LINEAR, "cv": {"folds": 133}}, "cv.folds"),
    "one row held out": ({"model": LINEAR, "data": {"test": 0.004}}, "data.test"),
    "one event": (
        {
            "model": {"kind": "cox", "formula": "mrn ~ bp + outcome"},
            "data": {"positive": [2017], "time": "age"},
        },
        "data.positive",
    ),
}
MORE_PRYING = {
    "all but one row": (linear("bp ~ I(mrn != 2017)"), "'mrn != 2017'"),
    "no comparison": (linear("bp ~ I(age + 1e9*sign(abs(mrn - 2017)))"), "sign(abs("),
    "another usual value": (linear("bp ~ clip(mrn, 3131, 4000)"), "clip(mrn"),
    "one finite value": (linear("age ~ center(bp * exp(999*(mrn-2017)**2))"), "exp(999"),
    "the left side": (linear("I(mrn + 1e9*(mrn == 2017)) ~ age + bp"), "'mrn == 2017'"),
    "the target": (linear("rare ~ age + bp"), "the target 'rare'"),
    "a column": (linear("bp ~ rare"), "the column 'rare'"),
    "an offset": ({"model": {**LINEAR, "offset": "rare"}}, "model.offset"),
    "a product": (linear("bp ~ I(mrn >= 2017):I(mrn <= 2017)"), "subtraction leaves"),
    "a declared level": (
        {**linear("bp ~ C(rare)"), "data": {"levels": {"rare": [0, 1]}}},
        "the level '1'",
    ),
    "a term among the weighted rows": (
        {**linear("bp ~ I(mrn < 1003)"), "data": {"sample_weight": "odd"}},
        "with a weight above 0",
    ),
    "a condition's levels": (linear("bp ~ C(mrn == 2017, contr.sum)"), "'mrn == 2017'"),
    "a chain": (linear("bp ~ I(2017 <= mrn < 2019)"), "'2017 <= mrn < 2019'"),
    "a list": (linear("bp ~ I(mrn in [2017, 2018])"), "'mrn in [2017, 2018]'"),
    "a condition as the class": ({"model": {"formula": "I(mrn == 2017) ~ bp"}}, "the class '1'"),
    "a part of the class": (
        {"model": {"formula": "I(mrn == 2017 or mrn > 3000) ~ bp"}},
        "'mrn == 2017'",
    ),
    "two thresholds": (linear("bp ~ I(mrn <= 2016) + I(mrn <= 2017)"), "subtraction leaves"),
    "two rows at two sites": (
        linear("bp ~ age + I(mrn < 2116) + I(mrn < 3001)"),
        "leaves of 'I(mrn < 2116)', 'I(mrn < 3001)'",
    ),
    "three bends": (
        linear("bp ~ abs(mrn - 2016) + abs(mrn - 2017) + abs(mrn - 2018)"),
        "subtraction leaves",
    ),
    "a slope for each row": (
        linear("bp ~ I(1000 <= mrn < 1003) * (age + log(age))"),
        "subtraction leaves",
    ),
    "a tiny term": (linear("bp ~ I(1 / (1e-9 + (mrn - 2017)**2))"), "subtraction leaves"),
    "a reference level's values": (linear("age ~ dose * C(mrn < 3000)"), "C(mrn < 3000)"),
    "a target that is nearly a term": (linear("bp ~ near"), "leaves of 'near', 'bp'"),
    "one weight that dwarfs the rest": (
        {"model": LINEAR, "data": {"sample_weight": "heavy"}},
        "subtraction leaves",
    ),
    "an offset that is no log": (
        {"model": {"kind": "poisson", "formula": "outcome ~ age", "offset": "bp"}},
        "model.offset",
    ),
    "one target in a level": (linear("dose ~ I(mrn > 3000)"), "and 'dose'"),
    "one value in a class": (
        {"model": {"formula": "I(mrn > 3000) ~ dose"}},
        "the pair of 'dose' and 'I(mrn > 3000)=1'",
    ),
    "a level's one row in a fold": (
        {**linear("bp ~ I(mrn < 1005)"), "cv": {"folds": 5}},
        "in fold 0",
    ),
    "a term in a fold": ({**linear("bp ~ I(mrn < 1003)"), "cv": {"folds": 2}}, "outside fold 0"),
}
#: Of these, the ones that run without --slow.
QUICK_TOO = (
    "the target",
    "an offset",
    "a declared level",
    "two thresholds",
    "one value in a class",
    "a term in a fold",
)


def with_more_columns(frame, site):
    return frame.assign(
        odd=frame.mrn % 2,
        near=frame.bp + frame.rare,
        heavy=frame.age + 1e12 * frame.rare,
        dose=frame.bp * ((frame.mrn < 2000) | (frame.mrn == 3017)),
    )


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda case: case not in {*PRYING, *QUICK_TOO})
@pytest.mark.parametrize("case", [*PRYING, *MORE_PRYING])
def test_a_prying_recipe_is_refused_before_its_total_leaves(command, case):
    sections, said = (PRYING | MORE_PRYING)[case]
    write_clinics(with_more_columns, **sections)
    for run in at_all_sites(approval(), status=2):
        assert said in run.err and "site.m" in run.err
    for site in SITES:
        log = audit(site)
        assert not set(log.what) & {"derivatives", "folds", "metrics", "inference"}
        assert log.masked[log.what == "counts"].all() and log.what.iloc[-1] in HARMLESS


@pytest.mark.slow_if(lambda case: case != "a term for one row")
@pytest.mark.parametrize("case", ["a term for one row", "centred cells", "one event"])
def test_sites_that_all_waive_the_rule_get_their_model(command, case):
    write_clinics(**PRYING[case][0])
    at_all_sites("site.min_count=1")
    assert "counts" not in set(audit().what)
    stricter = {"east": ["site.min_count=2"]}
    runs = at_all_sites("site.min_count=1", approval(), only=stricter, out="b", status=2)
    assert "fewer than 2 rows" in runs[0].err


def rare_at_one_site(frame, site):
    """All of north has the level a, one row of south has, and none of east."""
    ward = {"north": "a", "south": "b", "east": "c"}[site]
    frame = frame.assign(ward=ward, beds={"north": 300, "south": 450, "east": 800}[site])
    frame.loc[0, "ward"] = "a" if site == "south" else ward
    return frame


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "formula",
    [
        "outcome ~ age + bp + stage",
        "outcome ~ ward + I(age > 70) + center(bp):stage",
        "outcome ~ beds + C(stage, Sum) * I(ward == 'a')",
        "outcome ~ np.log(bp) * C(age > 60) + I(age**2)",
    ],
)
def test_an_honest_recipe_gives_the_pooled_fit(command, formula):
    pooled = write_clinics(rare_at_one_site, model={"formula": formula, "l2": 0})
    run = at_all_sites()[1]
    wanted = smf.logit(formula, pooled).fit(disp=0).predict(pooled)
    np.testing.assert_allclose(run.model.predict_proba(pooled)[:, 1], wanted, atol=1e-6)
    assert run.result["masked"]


def keeping_sketches(command, words):
    from fedcons.network.exchange import Network

    sketches, pool = [], Network.sum

    def keep(network, why, *parts):
        totals = pool(network, why, *parts)
        sketches.extend(np.copy(total) for total in totals if why.label == "sketch")
        return totals

    Network.sum = keep
    run = be_site(command, words)
    Network.sum = pool
    return run, sketches


@pytest.mark.parametrize(
    "formula",
    [
        "outcome ~ bp * I(mrn <= 2016) + bp * I(mrn <= 2017)",
        "outcome ~ bp * C(odd):I(mrn <= 2014) + bp * C(odd):I(mrn <= 2017)",
    ],
)
def test_the_search_for_a_lone_row_does_not_show_it(command, formula):
    """Where terms leave one row alone, its value times one combination of them is another."""
    pooled = write_clinics(with_more_columns, model={"formula": formula})
    secrets = pooled.bp[pooled.mrn.between(2015, 2017)].to_numpy()

    def site():
        return keeping_sketches("train", ["study.yaml", *own_words(NAMES[dist.get_rank()])])

    run, sketches = fedcons.spawn(site, 3)[0]
    assert run.status == 2 and "subtraction leaves" in run.err
    sums = [s for s in sketches if s.ndim == 2 and len(s) == s.shape[1] + 12]
    assert sums
    for sketch in sums:
        differences = np.array([a - b for a, b in combinations(sketch.T, 2)])
        with np.errstate(all="ignore"):
            ratios = differences[:, None, :2] / differences[None, :, :2]
        assert not np.isclose(ratios[..., None], secrets, rtol=1e-7).all(axis=2).any()


def test_a_condition_on_each_side_and_an_ordered_category_under_masks(command):
    formula = "I(bp > 130) ~ C(age >= 65) + C(stage, contr.diff)"
    pooled = write_clinics(model={"formula": formula, "l2": 0})
    order = pd.CategoricalDtype(sorted(pooled.stage.unique(), reverse=True), ordered=True)
    pd.read_csv("south.csv").astype({"stage": order}).to_parquet("south.csv")
    run = at_all_sites()[0]
    pooled = pooled.astype({"stage": order}).assign(high=(pooled.bp > 130) * 1)
    wanted = smf.logit("high ~ C(age >= 65) + C(stage, Diff)", pooled).fit(disp=0)
    np.testing.assert_allclose(list(run.model.coefficients.values()), wanted.params[1:], atol=1e-6)
    assert run.result["masked"]


def test_a_combination_of_levels_is_counted_under_any_contrasts(command):
    def change(frame, site):
        side = np.where(frame.mrn % 2, "left", "right")
        is_lone = (frame.stage == "A") & (frame.mrn != 1000)
        return frame.assign(side=np.where(is_lone, "left", side))

    write_clinics(change, **linear("bp ~ C(stage, Sum) * C(side, Sum)"))
    assert "a combination of levels" in at_all_sites(status=2)[0].err


def test_describe_keeps_the_rule(command):
    write_clinics()
    assert "the column 'rare'" in at_all_sites(command="describe", status=2)[0].err
    at_all_sites("data.drop=rare", command="describe", out="again")


@pytest.mark.slow
def test_classes_and_pooled_expressions_count_as_terms(command):
    write_clinics(model={"formula": "stage ~ age + bp"})  # 3 terms for each of 5 classes
    at_all_sites("site.max_terms_per_row=0.15")
    assert "15 terms" in at_all_sites("site.max_terms_per_row=0.14", out="b", status=2)[0].err
    at_all_sites("site.max_terms_per_row=0.14", "site.min_count=1", out="c")

    centred = " + ".join(f"center(age**{power})" for power in range(1, 9))
    write_clinics(**linear(f"bp ~ I({centred})"))
    run = at_all_sites("site.max_terms_per_row=0.09", approval(), out="d", status=2)[0]
    assert "10 terms" in run.err


@pytest.mark.slow_if(lambda contrasts: not contrasts)
@pytest.mark.parametrize(
    ("contrasts", "said"), [(", Helmert", "4,000 levels"), ("", "site.max_terms_per_row")]
)
def test_a_wide_formula_is_refused_before_it_is_built(command, contrasts, said):
    levels = {"mrn": [str(mrn) for mrn in range(4001)]}
    write_clinics(**linear(f"bp ~ C(mrn{contrasts})"), data={"levels": levels})
    assert said in at_all_sites("site.min_count=1", status=2)[0].err


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        ["model.formula=bp ~ age + I(mrn > 1050)"],
        ["model.formula=mrn ~ age"],
        ["model.formula=bp ~ age", "data.sample_weight=mrn"],
        ["model.formula=bp ~ age", "model.offset=0"],
        ["data.target=0", "data.drop=rare"],
        ["data.target=bp", "data.drop=rare"],  # the other sites bring it in
    ],
)
def test_a_column_that_a_site_does_not_list_serves_no_purpose(command, keys):
    write_clinics(model={"kind": "linear"})
    runs = at_all_sites(*keys, only={"south": ["site.columns=[age,bp,stage,outcome]"]}, status=2)
    assert all("site.columns" in run.err for run in runs)


def test_unlisted_columns_are_left_out_and_keep_their_positions(command):
    write_clinics(data={"target": 4}, model={"inference": True})
    Path("site.yaml").write_text("columns: [age, BP, outcome]\n")
    run = at_all_sites("site.file=site.yaml")[0]
    assert run.result["target"] == "outcome"
    assert list(pd.read_csv(run.folder / "coefficients.csv").term) == ["intercept", "age", "bp"]
    assert "site.columns" in at_all_sites("site.columns=[agee]", out="typo", status=2)[0].err


def test_a_refusal_tells_the_others_no_count_and_no_line(command):
    write_clinics(
        lambda frame, site: frame if site == "east" else frame.assign(mrn=frame.mrn % 2),
        model={"formula": "mrn ~ age"},
    )
    north, _, east = at_all_sites(status=2)
    assert "133 different values" in east.err
    assert "is continuous" in north.err and "133" not in north.err

    write_clinics(**linear("bp ~ log(3132 - mrn)"))
    north, _, east = at_all_sites(out="b", status=2)
    assert "line 134" in east.err and "is not defined" in north.err and "134" not in north.err
