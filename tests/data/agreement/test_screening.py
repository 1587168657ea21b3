"""A site that disagrees is named, and sites that only differ are not."""

import numpy as np
import pandas as pd
import pytest

from tests.commands import ROOT

pytestmark = pytest.mark.usefixtures("shared_agents")


def blamed(run):
    return {(w["agent"], w["column"]) for w in run.result["warnings"] if w["agent"] is not None}


@pytest.mark.parametrize(
    ("case", "columns", "cause"),
    [
        ("other-unit", ["glucose"], "another unit"),
        ("missing-code", ["glucose"], "data.missing_values"),
        ("totals-row", ["age", "glucose"], "totals"),
        ("other-labels", ["outcome"], "1/2 against 0/1"),
        ("other-levels", ["sex"], "under other names"),
    ],
)
def test_the_cases(train, command, case, columns, cause):
    keys = f"data.files={ROOT}/tests/cases/{case}/*.csv", "data.positive=[1]"
    run = train(*keys)
    assert blamed(run) == {(2, column) for column in columns}
    assert cause in run.err and cause in command("check", *keys).err


def sites(count, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        frame = pd.DataFrame({"age": rng.normal(60, 10, 100).round()})
        frame["kg"], frame["share"] = rng.normal(75, 12, 100).round(1), rng.integers(60, 140, 100)
        frame["smokes"], frame["sex"] = rng.integers(2, size=100), rng.choice(["F", "M"], 100)
        yield frame.assign(y=rng.choice(["ill", "well"], 100))


def some(values, code):
    return values.where(values.index % 12 > 0, code)


MISTAKES = {
    "percent": ("share", lambda v: v.astype(str) + "%", "another unit"),
    "pounds": ("kg", lambda v: v * 2.2046, "another unit"),
    "months": ("age", lambda v: v * 12, "another unit"),
    "9999": ("kg", lambda v: some(v, 9999), "code for missing"),
    "-1": ("age", lambda v: some(v, -1), "code for missing"),
    "9": ("smokes", lambda v: some(v, 9), "code for missing"),
    "0": ("kg", lambda v: v.where(v.index % 4 > 0, 0), "zeros"),
    "1/2": ("smokes", lambda v: v + 1, "1/2"),
    "one level": ("sex", lambda v: v.replace("M", "Male"), "other names"),
    "language": ("sex", lambda v: v.map({"F": "Vrouw", "M": "Heer"}), "other names"),
    "positive": ("y", lambda v: v.replace("ill", "sick"), "data.positive"),
    "dates": ("age", lambda v: (2026 - v) * 10000 + 315, "dates"),
    "serial dates": ("age", lambda v: 46000 - 200 * v, "dates"),
}


@pytest.mark.parametrize("mistake", sorted(MISTAKES))
def test_each_kind_of_mistake(train, mistake):
    (column, spoil, cause), culprit = MISTAKES[mistake], len(mistake) % 3
    for site, frame in enumerate(sites(3)):
        frame[column] = spoil(frame[column]) if site == culprit else frame[column]
        frame.to_csv(f"site{site}.csv", index=False)
    run = train("data.files=site*.csv", "data.positive=ill")
    assert blamed(run) == {(culprit, column)}
    assert cause in run.err


@pytest.mark.parametrize(("count", "odd"), [(2, [1]), (4, [1, 3]), (5, [0, 2])])
def test_the_smaller_side_is_named_and_its_values_stay_at_home(train, count, odd):
    for site, frame in enumerate(sites(count)):
        frame.assign(kg=frame.kg * (1000 if site in odd else 1)).to_csv(
            f"site{site}.csv", index=False
        )
    run = train("data.files=site*.csv")
    assert blamed(run) == {(site, "kg") for site in odd}
    shared = [
        w["message"] for w in run.result["warnings"] if "site" + str(w["agent"]) not in w["message"]
    ]
    assert [sum(map(str.isdigit, message)) for message in shared] == [1] * len(odd)


def test_the_same_rows_at_two_sites(train):
    first, second = sites(2)
    first.to_csv("a.csv", index=False)
    second.to_csv("b.csv", index=False)
    first[::-1].to_parquet("c.parquet", index=False)
    run = train("data.files=[a.csv,b.csv,c.parquet]")
    assert blamed(run) == {(2, None)} and "same rows as agent 0" in run.err


@pytest.mark.parametrize(
    "words",
    [
        "data.files={}/wine/*.csv model.kind=linear",
        "data.file={}/housing/housing.csv data.split=sorted:latitude agents=8 "
        "data.target=8 model.kind=linear",
        "data.file={}/adult/adult.data data.split=sorted:0 agents=8",
        "data.file={}/adult/adult.data data.split=sorted:0 agents=2",
        "data.file={}/penguins/penguins.csv data.split=by:island data.target=species",
        "data.file={}/bike/hour.csv data.split=by:season model.kind=poisson",
        "data.dataset=breast_cancer data.split=label",
    ],
)
def test_honest_sites_get_no_warning(train, data, words):
    assert blamed(train(*words.format(data).split())) == set()


def test_cholesterol_of_zero(train, heart):
    assert blamed(train(*heart)) == {(2, "4"), (3, "4")}


def case(name):
    return f"data.files={ROOT}/tests/cases/tables/{name}/*.csv"


def write(frames):
    for site, frame in enumerate(frames):
        frame.to_csv(f"site{site}.csv", index=False)
    return "data.files=site*.csv"


def test_two_sites_that_share_no_level(train):
    run = train(case("two-sites-levels"), "model.kind=linear", "data.target=y")
    assert blamed(run) == {(1, "sex")} and "under other names" in run.err


def test_two_camps_of_levels_are_told_from_wards(train):
    frames = list(sites(4))
    for site, frame in enumerate(frames):
        frame["ward"] = np.resize([f"ward {site}{bed}" for bed in "abc"], 100)
        frame["band"] = np.resize([f"band {site}", f"band {site + 1}"], 100)
        if site in (1, 2):
            frame["sex"] = frame.sex.map({"F": "Vrouw", "M": "Heer"})
        frame["with unknown"] = some(frame.sex, "unknown")
    run = train(write(frames), "data.target=y")
    assert blamed(run) == {(site, column) for site in (1, 2) for column in ("sex", "with unknown")}
