"""The collectives that are made of sums."""

import math
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcons import AgentLostError, InputError
from fedcons.frameworks.scores import Verdicts, pooled
from fedcons.network.study import Study
from tests.frameworks.threaded import on_threads
from tests.optim.loop.groups import study_of


@settings(max_examples=25)
@given(st.lists(st.integers(0, 3) | st.integers(0, 10**6), min_size=1, max_size=3))
def test_the_largest_number_is_found(numbers):
    found = on_threads(lambda agents: agents.spread(numbers[agents.rank]), len(numbers))
    assert set(found) == {(max(numbers), len(set(numbers)) == 1)}


def test_tensors_of_any_shape_and_type_are_gathered_to_the_bit():
    tensors = [
        torch.tensor([[math.inf, -0.1, 1e-30]], dtype=torch.bfloat16).T,
        torch.tensor(-(2**62) - 1),
        torch.zeros(0, 2),
        torch.tensor([True, False, True]),
    ]
    for found in on_threads(lambda agents: agents.gather(tensors[agents.rank]), 4):
        torch.testing.assert_close(found, tensors, atol=0, rtol=0)


def test_an_agent_that_is_lost_in_a_gather_is_left_out():
    def agent(agents):
        return agents.gather(torch.tensor(agents.rank))

    for lost_at in range(3):
        found = on_threads(agent, 3, lambda rank, call, at=lost_at: rank != 1 or call < at)
        assert found == [[0, 2]] * 3


def shared(claims, counts=lambda rank, call: True):
    def agent(agents):
        tensors = [torch.full((3,), agents.rank + 0.1), torch.tensor(agents.rank)]
        try:
            agents.share(tensors, claims[agents.rank])
        except AgentLostError:
            return "too late"
        return tensors[0].tolist(), int(tensors[1])

    return on_threads(agent, len(claims), counts)


def test_all_take_the_values_with_the_highest_claim():
    assert shared([0, 1, 2]) == [(torch.full((3,), 2.1).tolist(), 2)] * 3
    assert [own for _, own in shared([0, 0])] == [0, 1]
    assert shared([1, 0], lambda rank, call: rank == 0)[1] == "too late"


def test_another_agent_takes_over_from_a_source_that_is_lost():
    first, second, _ = shared([0, 1, 2], lambda rank, call: rank != 2 or call < 2)
    assert first == second == (torch.full((3,), 1.1).tolist(), 1)


def test_the_verdicts_are_those_of_an_agent_that_missed_none():
    def agent(agents):
        verdicts = Verdicts(agents)
        verdicts.latest(None, step=8)
        if agents.rank == 0:  # it has started again
            verdicts = Verdicts(agents)
        return [verdicts.latest([agents.rank, -math.inf], step) for step in (16, 24)]

    assert on_threads(agent, 3) == [[[1, -math.inf]] * 2] * 3


def in_study(agent):
    study = study_of(4)
    study.links = mock.Mock(rank=0)
    with mock.patch.object(Study, "current", study):
        return on_threads(agent, 4)


def test_a_score_is_the_mean_by_rows_and_in_a_study_needs_three_sites():
    def agent(agents):
        rank = agents.rank
        own = {"all": rank, "three": math.nan if rank == 3 else rank, "text": str(rank)}
        return pooled(own | {"two": rank if rank < 2 else math.inf}, 10 * (rank + 1), agents)

    wanted = {"all": 2.0, "three": 8 / 6, "two": 2 / 3, "text": "1"}
    assert on_threads(agent, 4)[1] == pytest.approx(wanted)
    assert in_study(agent)[1] == pytest.approx(wanted | {"two": math.nan}, nan_ok=True)


def test_scores_with_different_names_are_refused():
    with pytest.raises(InputError, match="scores have different names"):
        on_threads(lambda agents: pooled({f"f1 {agents.rank}": 0.5}, 10, agents), 2)


def test_a_study_gathers_nothing_without_consent():
    def agent(agents):
        with pytest.raises(InputError, match="every site would see the others' own values"):
            agents.gather(torch.ones(3))
        return agents.calls

    assert in_study(agent) == [0] * 4
