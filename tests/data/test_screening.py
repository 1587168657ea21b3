"""A site that disagrees is named, and sites that only differ are not."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from fedcons import spawn
from fedcons.data.formats.frame import read_frame
from fedcons.data.screening.numeric import screen_numbers
from fedcons.data.table import Reading
from fedcons.network.opening import open_network
from fedcons.recipe import notation
from tests.commands import ROOT
from tests.data.tables import TABLES

pytestmark = pytest.mark.usefixtures("shared_agents")


def blamed(run):
    return {(w["agent"], w["column"]) for w in run.result["warnings"] if w["agent"] is not None}


@pytest.mark.slow_after_first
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


@pytest.mark.slow
@pytest.mark.parametrize("mistake", sorted(MISTAKES))
def test_each_kind_of_mistake(train, mistake):
    (column, spoil, cause), culprit = MISTAKES[mistake], len(mistake) % 3
    for site, frame in enumerate(sites(3)):
        frame[column] = spoil(frame[column]) if site == culprit else frame[column]
        frame.to_csv(f"site{site}.csv", index=False)
    run = train("data.files=site*.csv", "data.positive=ill")
    assert blamed(run) == {(culprit, column)}
    assert cause in run.err


@pytest.mark.slow_after_first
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


@pytest.mark.slow_if(lambda words: "agents=8" in words)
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


def files_of(folder):
    return f"data.files={TABLES}/{folder}/*.csv"


def write(frames):
    for site, frame in enumerate(frames):
        frame.to_csv(f"site{site}.csv", index=False)
    return "data.files=site*.csv"


def causes(run):
    """The warnings that every site hears, by agent and column."""
    warnings = [w for w in run.result["warnings"] if re.match(r"agent \d+ ", w["message"])]
    found = {(w["agent"], w["column"]): w["message"] for w in warnings}
    assert len(found) == len(warnings)
    return found


def advice(run):
    """The mappings that the sites are told to paste, as a recipe reads them."""
    texts = re.findall(r"add (\{.*\}) to data\.missing_values", run.err)
    return [notation.parse(text, "the advice") for text in texts]


def test_two_codes_are_both_named_and_only_at_their_site(train):
    run = train(files_of("two-missing-codes"), "model.kind=linear")
    (message,) = causes(run).values()
    assert blamed(run) == {(1, "bmi")} and "998" not in message
    assert "{bmi: [998, 999]}" in run.err


def test_a_code_is_advised_for_its_own_column(train):
    run = train(files_of("missing-list"), "model.kind=linear", "data.target=y")
    assert blamed(run) == {(0, "smoker"), (1, "smoker")}
    assert run.err.count("{smoker: [9]}") == 2


def test_codes_of_each_kind_are_advised_in_a_form_that_can_be_pasted(train):
    frames = list(sites(3))
    for frame in frames:
        frame["both ends"] = frame["no values"] = frame["zero"] = frame["with zero"] = frame.kg
        frame['a: "b", #ü'] = frame.smokes + 1
        frame["born"] = 2015 + frame.index % 10
        frame["fraction"] = frame.kg / 200
    odd = frames[1]
    odd.loc[:3, "both ends"] = [-9, -8, 999.9, 9999]
    odd.loc[:3, 'a: "b", #ü'] = [7, 7, 9, 9]
    odd.loc[:3, "born"] = 99
    odd.loc[:3, ["zero", "fraction"]] = 0
    odd.loc[:3, "with zero"] = [0, 0, 0, 999]
    odd["no values"] = -999
    run = train(write(frames), "data.target=y")
    wanted = {
        "both ends": [-9, -8, 999.9, 9999],
        "no values": [-999],
        "zero": [0],
        "with zero": [0, 999],
        'a: "b", #ü': [7, 9],
        "born": [99],
        "fraction": [0],
    }
    assert advice(run) == [{column: codes} for column, codes in wanted.items()]
    assert blamed(run) == {(1, column) for column in wanted}


def test_an_ordinary_nine_is_no_code(train):
    assert blamed(train(files_of("ordinary-nine"), "model.kind=linear")) == set()


def test_true_values_that_look_like_codes_get_no_warning(train):
    rng = np.random.default_rng(0)
    frames = []
    for rows, number in [(3000, 9), (100, 1), (100, 3)]:
        small = rng.integers(1, 4, rows)
        is_rare = np.arange(rows) < 0.08 * rows
        is_common = np.arange(rows) < 0.5 * rows
        longer = np.resize([9, 9, 9, 10], rows)
        columns = {
            "nine is common elsewhere": np.where(is_common, longer, small),
            "nine is as rare elsewhere": np.where(is_rare, longer, small + 1),
            "site": number,
            "sign": rng.choice([-1, 1], rows),
            "scale without zero": rng.choice([-2, -1, 1, 2], rows),
            "cylinders": rng.choice([4, 6, 8], rows),
            "mostly zero": np.where(is_common, 0, rng.normal(2000, 50, rows).round()),
            "y": rng.normal(size=rows),
        }
        if number == 9:
            columns["nine is common elsewhere"] = np.where(is_rare, 9, small)
            columns["nine is as rare elsewhere"] = np.where(is_rare, 9, small + 1)
        frames.append(pd.DataFrame(columns))
    assert blamed(train(write(frames), "model.kind=linear")) == set()


def test_larger_districts_are_no_other_unit(train):
    run = train(files_of("big-site-alarm"), "model.kind=poisson", "model.exposure=pop")
    assert blamed(run) == set()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("factors", "key", "wanted"),
    [
        ({"pop": 1 / 1000}, "model.exposure=pop", {(1, "pop")}),
        ({"pop": 1 / 30}, "model.offset=log_pop", {(1, "log_pop")}),
        ({"pop": 20, "cases": 20_000}, "model.exposure=pop", {(1, "cases")}),
        ({"pop": 1000, "cases": 1000}, "model.offset=log_pop", set()),
        ({"cases": 10}, "model.exposure=pop", set()),
    ],
)
def test_a_count_and_its_exposure_are_judged_by_their_rate(train, factors, key, wanted):
    rng = np.random.default_rng(0)
    frames = [frame[["sex"]].assign(pop=rng.lognormal(9, 0.5, 100)) for frame in sites(3)]
    for site, frame in enumerate(frames):
        frame["cases"] = rng.poisson(frame["pop"] / 300)
        if site == 1:
            frame[list(factors)] *= list(factors.values())
        frame["log_pop"] = np.log(frame["pop"])
    run = train(write(frames), "model.kind=poisson", "model.formula=cases ~ sex", key)
    assert blamed(run) == wanted


def test_a_site_without_rows_hides_no_mistake(train):
    frames = [frame.assign(y=frame.share % 7, pop=1000) for frame in sites(4)]
    frames[0]["kg"] = np.nan
    frames[2]["sex"] = frames[2].sex.map({"F": "Vrouw", "M": "Heer"})
    frames[2]["age"] = some(frames[2].age, 999)
    model = "data.target=y", "model.kind=poisson", "model.exposure=pop"
    run = train(write(frames), "data.missing=drop", *model)
    assert set(causes(run)) == {(2, "age"), (2, "sex")}


def test_years_of_two_digits(train):
    frames = list(sites(3))
    for frame in frames:
        for column in ("all", "some", "most sites", "only nineties"):
            frame[column] = np.resize([1998, 1999, 2000, 2005, 2017, 2024], 100)
        frame["recent"] = 2015 + frame.index % 10
    frames[0][["all", "most sites"]] %= 100
    frames[1][["recent", "most sites"]] %= 100
    frames[2].loc[:9, "some"] %= 100
    frames[2].loc[:1, "only nineties"] %= 100
    found = causes(train(write(frames), "data.target=y"))
    assert set(found) == {
        (0, "all"),
        (0, "most sites"),
        (1, "most sites"),
        (1, "recent"),
        (2, "some"),
        (2, "only nineties"),
    }
    assert all("years of two digits" in message for message in found.values())


def test_two_sites_that_share_no_level(train):
    run = train(files_of("two-sites-levels"), "model.kind=linear", "data.target=y")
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


def test_a_site_alone_sees_its_codes_and_its_mixed_years(command):
    (frame,) = sites(1)
    frame["year"] = np.resize([1998, 99, 2000, 2005], 100)
    frame.loc[:1, "kg"] = [998, 999]
    err = command("check", write([frame]), "data.target=y").err
    assert "{kg: [998, 999]}" in err
    assert "two digits in the column 'year'" in err and "{year:" not in err


def _screening_totals(least):
    network = open_network()
    frame = pd.DataFrame({"flag": np.arange(40.0) % 2, "size": np.arange(40.0) + 100})
    if network.rank == 1:
        frame.loc[0, "flag"] = 37
    table = read_frame(frame, "a frame", Reading())
    totals = []

    def recorded(why, *parts):
        pooled = network.sum(why, *parts)
        totals.extend(np.concatenate([np.ravel(total) for total in pooled]))
        return pooled

    study = SimpleNamespace(rank=network.rank, min_count=least, sum=recorded)
    screen_numbers(study, table, {name: frame[name].to_numpy() for name in frame}, rate=None)
    return totals


@pytest.mark.parametrize(("least", "is_shown"), [(1, True), (5, False)])
def test_a_study_sums_no_logs_that_stand_on_one_row(least, is_shown):
    """The column has enough rows for site.min_count, but the logs of 0 and 1 add nothing."""
    totals, *_ = spawn(_screening_totals, 3, (least,))
    assert np.isclose(totals, np.log(37)).any() == is_shown
    assert np.isclose(totals, 3 * np.log(np.arange(100, 140)).sum()).any()
