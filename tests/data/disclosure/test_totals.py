"""Random recipes, judged by the totals that leave and not by what the sites counted."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fedcons
from fedcons.data.disclosure.rule import Columns
from tests.network.tls.studies import NAMES, approval, own_words, write_study

ROWS, LEAST = 90, 3
#: Any sum of one or two of these can be told from every other number that a run pools.
SECRETS = np.random.default_rng(0).uniform(1, 2, ROWS)
TELLING = np.sort([*SECRETS, *map(sum, combinations(SECRETS, 2))])


def write_rows():
    rng, ids = np.random.default_rng(1), np.arange(ROWS)
    frame = pd.DataFrame({"id": ids, "secret": SECRETS, "x": rng.normal(size=ROWS)})
    frame = frame.assign(y=rng.normal(size=ROWS), sick=rng.integers(2, size=ROWS), weight=SECRETS)
    for count in (1, 2, 3, 4, 9):
        frame[f"first{count}"] = np.where(ids < count, SECRETS, 0)
        frame[f"only{count}"] = np.where(ids < count, SECRETS, np.nan)
        frame[f"group{count}"] = np.where(ids < count, "few", "many")
    site_of_row = rng.permutation(np.repeat([0, 1, 2], [20, 25, 45]))
    for site, name in enumerate(NAMES[:3]):
        frame[site_of_row == site].to_csv(f"{name}.csv", index=False)


def draw_recipe(rng):
    """Return a recipe's keys, and whether it must run. Most choose from one to four rows."""
    count = rng.integers(1, 5)
    chosen = rng.choice(
        [
            f"(id < {count})",
            f"(1 - (id >= {count}))",
            f"clip({count} - id, 0, 1)",
            f"floor((id + {count}) / {ROWS})",
            f"where(id > {count - 1}, 0, 1)",
        ]
    )
    linear, weighted = "model.kind=linear", "data.sample_weight=weight"
    levels = f"data.levels.group{count}=[many,few]"
    recipes = [
        [linear, f"model.formula=y ~ I(secret * {chosen})"],
        [linear, f"model.formula=y ~ I(x + 0 * center(secret * {chosen}))"],
        [linear, f"model.formula=y ~ secret:I({chosen})"],
        [linear, f"model.formula=y ~ secret:group{count}", levels],
        [linear, f"model.formula=y ~ first{count}"],
        [linear, f"model.formula=y ~ only{count}"],
        [linear, f"model.formula=first{count} ~ x"],
        # With only three or four rows, a combination of x, y and a constant would leave two.
        [linear, "model.formula=y ~ x", f"data.sample_weight=first{[1, 2, 9, 9][count - 1]}"],
        [
            linear,
            "model.formula=y ~ x",
            weighted,
            f"data.test={[0.012, 0.021, 0.03, 0.1][count - 1]}",
        ],
        [
            linear,
            "model.formula=y ~ x",
            weighted,
            f"cv.folds={[26, 24, 5, 2][count - 1]}",
            "cv.values=[1]",
        ],
        ["model.formula=id ~ x", weighted, f"data.positive={list(range(count))}"],
        [f"model.formula=group{count} ~ x", weighted, levels],
        ["model.formula=sick ~ x", weighted, f"data.test={[0.03, 0.05, 0.3, 0.4][count - 1]}"],
    ]
    return recipes[rng.integers(len(recipes))], count >= LEAST


def try_recipes(recipes):
    """For each, say whether it ran and whether a total told, with the rule and then without."""
    from fedcons.cli.launching.here import run_command_at_agent
    from fedcons.network.exchange import Network
    from fedcons.network.study import Study
    from fedcons.recipe.reading import load_job
    from fedcons.saved.run_folder import RunLocation

    name = NAMES[dist.get_rank()]
    fedcons.join("study.yaml", f"{name}.key")
    totals, pool = [], Network.sum

    def overheard(network, why, *parts):
        found = pool(network, why, *parts)
        totals.extend(value for part in found for value in np.ravel(part))
        return found

    def attempt(keys, least, out):
        Study.current.min_count = least
        totals.clear()
        words = [
            "study.yaml",
            *own_words(name),
            *keys,
            f"site.min_count={least}",
            "stop.max_steps=30",
            approval(*keys, "stop.max_steps=30"),
        ]
        try:
            place = RunLocation(Path(out), False, "test", speaks=False)
            run_command_at_agent("train", load_job(words).recipe, place)
            has_run = True
        except fedcons.InputError:
            has_run = False
        nearest = np.abs(np.unique(totals)[:, None] - TELLING).min(axis=1)
        return has_run, bool((nearest < 1e-13).any())

    Network.sum = overheard
    return [
        (*attempt(keys, LEAST, f"{name}-{number}"), attempt(keys, 1, f"{name}-{number}-free")[1])
        for number, keys in enumerate(recipes)
    ]


@pytest.mark.slow
def test_no_total_of_a_random_recipe_stands_on_too_few_rows(command):
    write_study(model={})
    write_rows()
    rng = np.random.default_rng(2)
    recipes, are_honest = zip(*(draw_recipe(rng) for _ in range(40)), strict=True)
    has_run, tells, tells_without_rule = np.array(fedcons.spawn(try_recipes, 3, (recipes,))[0]).T
    assert [keys for keys, told in zip(recipes, tells, strict=True) if told] == []
    assert tells_without_rule.sum() >= 15  # so the test can fail
    assert list(has_run) == list(are_honest)


@given(st.data(), st.integers(2, 5), st.sampled_from([0.0, 1.0, -7.5]), st.booleans())
def test_the_sites_counts_find_a_column_that_few_rows_set_apart(data, least, usual, is_sparse):
    """The independent answer has all the rows, and counts those without the commonest value."""
    odd = st.lists(st.sampled_from([0.0, 1.0, 2.0, 9.0]), max_size=3)
    columns = [
        np.array(data.draw(st.permutations([usual] * 12 + data.draw(odd)))) for _ in range(3)
    ]
    as_matrix = (lambda values: sparse.csr_array(values[:, None])) if is_sparse else np.asarray
    counts = sum(Columns(str, as_matrix(own), "").counts(slice(None), least) for own in columns)
    apart = np.count_nonzero(np.concatenate(columns) != usual)
    assert ((counts > 0) & (counts < least)).any() == (0 < apart < least)
