"""A study's errors and warnings name its sites."""

import logging

import pytest

from fedcons import AgentLostError, DivergedError, InputError
from fedcons.site_names import use_site_names, with_site_names


@pytest.fixture
def _in_a_study():
    use_site_names(["north", "south", "st.-2"])
    yield
    use_site_names([])


@pytest.mark.usefixtures("_in_a_study")
@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (
            "agent 1 was lost. Agent 0's model, of step 2",
            "south was lost. north's model, of step 2",
        ),
        ("between agents 0 and 2, and agents 1, 2.", "between north and st.-2, and south, st.-2."),
        ("agent 3 and the reagent 1 of 2 agents 1.5", "agent 3 and the reagent 1 of 2 agents 1.5"),
    ],
)
def test_ranks_become_names_in_every_error_and_warning(text, wanted, caplog):
    logging.getLogger("fedcons").warning("%s", text)
    errors = [str(kind(text)) for kind in (InputError, AgentLostError, DivergedError)]
    assert {*errors, *caplog.messages, with_site_names(wanted)} == {wanted}


def test_outside_a_study_ranks_stay():
    assert str(InputError("agent 1 was lost")) == "agent 1 was lost"
