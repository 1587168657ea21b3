"""A message about two long values shows where they differ."""

import json

import pytest

from fedcons import InputError
from fedcons.network.agreement import contrast, require_same
from fedcons.network.membership.hello import Hello
from tests.network.tls.studies import at_all_sites, write_study

TERMS = " + ".join(f"x{number}" for number in range(80))
FORMULAS = [f"y ~ {TERMS} + {term} + {TERMS}" for term in ("age", "weight")]


def assert_shows_the_difference(message):
    assert "x79 + age + x0" in message and "x79 + weight + x0" in message
    assert len(message) < 600


def test_short_values_are_shown_whole():
    assert contrast("a" * 199 + "b", "a" * 199) == ("a" * 199 + "b", "a" * 199)


def test_a_value_that_only_goes_on_longer():
    assert contrast("a" * 300, "a" * 300 + "b") == ("..." + "a" * 40, "..." + "a" * 40 + "b")


def test_between_agents():
    with pytest.raises(InputError) as refusal:
        require_same([{"formula": formula} for formula in FORMULAS])
    assert_shows_the_difference(str(refusal.value))


def test_between_the_ends_of_a_wire():
    first, second = (
        Hello("process", rank, 0, 0, {}, {"formula": json.dumps(formula)})
        for rank, formula in enumerate(FORMULAS)
    )
    assert_shows_the_difference(first.difference(second))
    assert first.difference(second) == second.difference(first)


def test_between_sites(command):
    write_study(model={"formula": FORMULAS[0]})
    for run in at_all_sites(only={"east": [f"model.formula={FORMULAS[1]}"]}, status=2):
        assert_shows_the_difference(run.err)
