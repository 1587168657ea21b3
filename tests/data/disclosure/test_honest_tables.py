"""Tables with rare levels and pairs train with default settings, and give the pooled fit."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml

from tests.commands import distance, heart_frame, pooled_scores, prepared, shell
from tests.data.disclosure.test_curious_site import draw_table
from tests.data.disclosure.test_recipes import audit
from tests.network.tls.studies import NAMES, at_all_sites, write_study
from tests.test_docs import blocks

pytestmark = [
    pytest.mark.usefixtures("shared_agents"),
    pytest.mark.filterwarnings("ignore:.* lack"),
]


def train_as_study(frame, sites, *keys):
    """`sites` has each row's, as numbers from 0."""
    count = int(max(sites)) + 1
    write_study(listens=[True] * count, model={})
    for site, part in frame.groupby(np.asarray(sites)):
        part.to_csv(f"{NAMES[site]}.csv", index=False)
    run = at_all_sites(*keys, count=count)[0]
    assert run.result["masked"] and run.result["verified"]
    return run


def assert_pooled(run, frame, y, kind):
    assert (
        distance(run.model.decision_function(frame), pooled_scores(kind, prepared(frame), y)) < 1e-5
    )


@pytest.mark.slow_if(lambda kind: kind == "linear")
@pytest.mark.parametrize(("target", "kind"), [("c14", "logistic"), ("c12", "linear")])
def test_adult_as_a_study(command, data, target, kind):
    frame = pd.read_csv(data / "adult/adult.data", header=None, skipinitialspace=True)
    frame = frame.add_prefix("c")
    run = train_as_study(frame, frame.index % 3, f"data.target={target}", f"model.kind={kind}")
    assert "count as its commonest level, 'United-States'" in run.err
    frame["c13"] = frame.c13.replace("Holand-Netherlands", "United-States")  # one row has it
    assert_pooled(run, frame, frame.pop(target), kind)


def test_heart_as_a_study(command, hospitals):
    frame = heart_frame(hospitals).add_prefix("c")
    run = train_as_study(
        frame, np.repeat(range(4), [303, 294, 123, 200]), "data.positive=[1,2,3,4]"
    )
    assert_pooled(run, frame, frame.pop("c13") > 0, "logistic")
    keys = "data.positive=[1,2,3,4]", "model.inference=true"
    refusal = at_all_sites(*keys, count=4, out="inference", status=2)[0].err
    assert "a rare or missing value of 'c8'" in refusal


def test_penguins_as_a_study(command, data):
    frame = pd.read_csv(data / "penguins/penguins.csv")
    run = train_as_study(frame, frame.index % 3, "data.target=species")
    assert_pooled(run, frame, frame.pop("species"), "logistic")


@pytest.mark.slow
def test_housing_as_a_study(command, data):
    frame = pd.read_csv(data / "housing/housing.csv").sort_values("latitude", ignore_index=True)
    keys = "data.target=median_house_value", "model.kind=linear"
    run = train_as_study(frame, frame.index * 4 // len(frame), *keys)
    assert_pooled(run, frame, frame.pop("median_house_value"), "linear")


@pytest.mark.slow
def test_the_walkthrough_as_a_study(command):
    (_, make_files), (_, write_recipe), _ = blocks("walkthrough", "sh")
    make_files = make_files.replace("python", sys.executable, 1)
    recipe = yaml.safe_load(re.search(r"<<'END'\n(.*)\nEND", write_recipe, re.DOTALL)[1])
    del recipe["data"]["files"]
    write_study(listens=[True] * 4, **recipe)
    shell("bash", "-ec", make_files)
    run = at_all_sites("data.missing_values.bmi=-999", count=4)[0]
    assert blocks("walkthrough", "text")[-1][1] in run.out and run.result["masked"]


def with_one_row_in_a_pair(coding):
    """Two columns of two values each. One row has the second of both."""
    rng, rows = np.random.default_rng(0), np.arange(300)
    frame = pd.DataFrame({"age": rng.normal(60, 9, 300)})
    frame["smoker"] = np.choose(rows % 5 == 0, coding)
    frame["pregnant"] = np.choose((rows % 5 == 1) | (rows == 100), coding)
    return frame.assign(y=1 * (frame.age - 60 > 9 * rng.logistic(size=300)))


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda coding: coding != [1, 2])
@pytest.mark.parametrize("coding", [["no", "yes"], ["b", "a"], [0, 1], [1, 0], [1, 2], [40, 37.5]])
@pytest.mark.parametrize("formula", ["null", "y ~ age + smoker + pregnant"])
def test_only_inference_is_refused_for_a_rare_pair_however_it_is_coded(command, coding, formula):
    frame = with_one_row_in_a_pair(coding)
    keys = "model.l2=0", f"model.formula={formula}"
    run = train_as_study(frame, frame.index % 3, *keys)
    wanted = smf.logit("y ~ age + smoker + pregnant", frame).fit(disp=0).predict(frame)
    np.testing.assert_allclose(run.model.predict_proba(frame)[:, 1], wanted, atol=1e-6)
    assert "blurred" in run.out

    for run in at_all_sites(*keys, "model.inference=true", out="inference", status=2):
        assert all(word in run.err for word in ("'smoker", "'pregnant", "model.inference", "merge"))
    assert "derivatives" not in set(audit(out="inference").what)


def test_a_reference_level_of_three_has_its_pairs_counted(command):
    frame = with_one_row_in_a_pair(["no", "yes"])
    frame["smoker"] = frame.smoker.replace("yes", "always").mask(frame.index % 10 > 5, "once")
    keys = "model.formula=y ~ smoker + pregnant", "model.inference=true"
    train_as_study(frame, frame.index % 3, keys[0])
    assert "'smoker[always]'" in at_all_sites(*keys, out="inference", status=2)[0].err


def test_a_site_cannot_subtract_its_own_rows_from_an_exact_hessian(command):
    frame = with_one_row_in_a_pair(["no", "yes"]).drop(columns=["smoker", "pregnant"])
    frame["ward"] = np.where(frame.index <= 100, "north's", "another")  # one such row is south's
    assert "blurred" in train_as_study(frame, frame.index // 100, "data.target=y").out
    run = at_all_sites("data.target=y", "model.inference=true", out="inference", status=2)[0]
    assert "'ward=" in run.err and "all but one" in run.err


def test_enough_unnamed_rows_stay_apart_and_have_their_pairs_counted(command):
    frame = with_one_row_in_a_pair(["no", "yes"]).drop(columns="smoker")
    frame["ward"] = np.choose(frame.index % 2, ["a", "b"])
    frame.loc[:3, "ward"] = ["c", "d", "e", "f"]  # one of them is pregnant
    frame.loc[:3, "y"] = [0, 1, 0, 1]
    run = train_as_study(frame, frame.index % 3, "data.target=y", "model.l2=0")
    assert "commonest" not in run.err
    frame.loc[:3, "ward"] = "other"
    wanted = smf.logit("y ~ age + pregnant + ward", frame).fit(disp=0).predict(frame)
    with pytest.warns(UserWarning, match="'ward'"):
        np.testing.assert_allclose(run.model.predict_proba(frame)[:, 1], wanted, atol=1e-6)
    run = at_all_sites("data.target=y", "model.inference=true", out="inference", status=2)[0]
    assert "'ward=(too rare to send)'" in run.err


@pytest.mark.slow
def test_a_blurred_run_repeats_and_resumes_to_the_same_bits(command):
    write_study(model={}, data={"target": "outcome"})
    draw_table(0)
    whole = at_all_sites()
    at_all_sites("stop.max_steps=5", out="part", status=3)
    resumed = at_all_sites("resume=true", out="part")
    assert len({run.bits for run in [*whole, *resumed]}) == 1
