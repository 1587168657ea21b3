"""`min_agents` with no fault: its arguments, its answers, and its states."""

import copy
import io
import math
from collections import Counter

import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

import fedcons
from fedcons import InputError, spawn
from fedcons.optim import PPCM
from fedcons.optim.replica import serialization

pytestmark = pytest.mark.usefixtures("shared_agents")


def network(seed):
    torch.manual_seed(seed)
    layers = torch.nn.Linear(5, 6), torch.nn.BatchNorm1d(6), torch.nn.Linear(6, 2)
    return torch.nn.Sequential(*layers).double()


def step(model, optimizer, count):
    rank = dist.get_rank()
    for _ in range(count):
        rows = torch.Generator().manual_seed(100 * rank + optimizer.steps)
        optimizer.zero_grad()
        outputs = model(torch.randn(8, 5, generator=rows, dtype=torch.float64))
        (outputs - rank).square().mean().backward()
        optimizer.step()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["PPCM", "WAGM", "ExtendMUSIC", "DPMM"])
def test_with_every_agent_it_is_mixing_with_all(method):
    def train(min_agents):
        model = network(dist.get_rank())
        options = {"mixing": "all", "local_steps": 3, "weight": dist.get_rank()}
        optimizer = getattr(fedcons.optim, method)(
            model.parameters(), lr=0.05, momentum=0.5, model=model, min_agents=min_agents, **options
        )
        start = copy.deepcopy(model.state_dict())
        step(model, optimizer, 20)
        optimizer.finish()
        assert optimizer.agents == [0, 1, 2]
        assert optimizer.bytes_sent > 0
        return start, model.state_dict()

    for found, wanted in spawn(lambda: (train(3), train(None)), 3):
        torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_a_checkpoint_at_one_agent_resumes_the_run():
    def train():
        model = network(0)
        optimizer = PPCM(torch.optim.Adam(model.parameters()), model=model, min_agents=3)
        step(model, optimizer, 6)
        file = io.BytesIO()
        torch.save([model.state_dict(), optimizer.state_dict()], file)
        weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)

        earlier, model = optimizer, network(1)
        optimizer = PPCM(torch.optim.Adam(model.parameters()), model=model, min_agents=3)
        with pytest.raises(InputError, match="a later optimizer with min_agents"):
            earlier.step()
        if dist.get_rank() == 2:
            model.load_state_dict(weights)
            optimizer.load_state_dict(state)
        step(model, optimizer, 1)
        assert optimizer.steps == 7
        assert (model[0].weight - weights["0.weight"]).abs().max() < 0.01
        assert optimizer.state[model[0].weight]["step"] >= 6

        model, optimizer = copy.deepcopy((model, optimizer))
        step(model, optimizer, 2)
        optimizer.average()
        optimizer.finish()
        return optimizer.steps, model.state_dict()

    first, *others = spawn(train, 3)
    assert first[0] == 9
    torch.testing.assert_close(others, [first] * 2, rtol=0, atol=0)


def test_uneven_loops_end_together_and_can_go_on():
    def train():
        model = network(0)
        adam = torch.optim.Adam(model.parameters())
        optimizer = PPCM(adam, model=model, min_agents=3, local_steps=2, compress="int8")
        endings = []
        for count in (3 + 4 * dist.get_rank(), 5 * (dist.get_rank() == 1)):
            step(model, optimizer, count)
            optimizer.finish()
            endings.append((optimizer.steps, copy.deepcopy(model.state_dict())))
        return endings

    first, *others = spawn(train, 3)
    assert [steps for steps, _ in first] == [11, 16]
    torch.testing.assert_close(others, [first] * 2, rtol=0, atol=0)


def test_an_agent_that_diverges_leaves_alone():
    def train():
        weight = torch.zeros(3, requires_grad=True)
        optimizer = PPCM([weight], lr=0.1, bounds=(-0.5, 0.5), min_agents=2)
        try:
            while optimizer.steps < 30:
                weight.grad = torch.full([3], math.nan if dist.get_rank() == 0 else 1.0)
                optimizer.step()
        except fedcons.DivergedError:
            return None
        optimizer.finish()
        return optimizer.agents, weight.tolist()

    assert spawn(train, 3) == [None, *[([1, 2], [-0.5] * 3)] * 2]


def test_what_cannot_follow_a_returning_agent_is_refused():
    class Holder:
        def state_dict(self):
            return {"function": print}

        def load_state_dict(self, state):
            pass

    def refuse():
        model = network(0)
        optimizer = PPCM(torch.optim.Adam(model.parameters()), min_agents=2)
        with pytest.raises(InputError, match="cannot take this Holder, since a builtin_function"):
            optimizer.keep_in_step(Holder())
        with pytest.raises(InputError, match="must stay as they were"):
            optimizer.add_param_group({"params": torch.zeros(1, requires_grad=True)})
        with pytest.raises(InputError, match="only if model= was given"):
            optimizer.average(model)
        model[0].weight.requires_grad = False
        with pytest.raises(InputError, match="must stay as they were"):
            optimizer.step()
        model[0].weight.requires_grad = True
        step(model, optimizer, 2)
        optimizer.finish()
        return optimizer.steps

    assert spawn(refuse, 2) == [2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_agents": 0}, "min_agents must be a whole number"),
        ({"min_agents": 2}, "min_agents is 2, but the number of agents is 1"),
        ({"min_agents": 1, "mixing": "neighbours"}, 'needs mixing="all"'),
        ({"min_agents": 1, "lr": None}, "min_agents need lr"),
        ({"min_agents": 1, "tol": 1e-3}, "tol is for an exact answer"),
        ({"min_agents": 1, "published": True}, "published forms"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        PPCM([torch.zeros(1, requires_grad=True)], **{"lr": 0.1, **options})


@pytest.mark.parametrize("min_agents", [None, 1])
def test_the_same_script_runs_alone(min_agents):
    weight = torch.zeros(1, requires_grad=True)
    optimizer = PPCM(torch.optim.SGD([weight], lr=1), min_agents=min_agents)
    optimizer.keep_in_step(torch.optim.lr_scheduler.StepLR(optimizer, 1))
    with pytest.raises(InputError, match="needs an object with state_dict, and int has none"):
        optimizer.keep_in_step(3)
    weight.grad = torch.ones(1)
    optimizer.step()
    assert (optimizer.agents, optimizer.steps, weight.item()) == ([0], 1, -1)


PLAIN = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary(),
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.integers() | st.text(), inner)
    ),
    max_leaves=10,
)


@given(PLAIN)
def test_a_payload_keeps_plain_values(value):
    assert repr(serialization.copied(value)) == repr(value)


def test_a_payload_keeps_tensors_and_arrays():
    grid = torch.arange(6).view(2, 3).T
    tensors = [grid.to(dtype) for dtype in (torch.bfloat16, torch.bool, torch.complex64)]
    tensors += [grid, torch.tensor(1.5), torch.zeros(0, 2), grid.to_sparse()]
    others = [np.arange(4.0).reshape(2, 2).T, np.float32(2), Counter({3: 1}), {1, 2}]
    found_tensors, found_others = serialization.copied([tensors, others])
    torch.testing.assert_close(found_tensors, tensors, rtol=0, atol=0)
    assert repr(found_others) == repr(others)


@given(st.data())
def test_a_damaged_payload_is_read_or_refused(data):
    value = {"a": [torch.ones(2), np.ones(2), b"x", (1.5, None)]}
    payload = bytearray(b"".join(serialization.pack(value).parts))
    payload[data.draw(st.integers(0, len(payload) - 1))] = data.draw(st.integers(0, 255))
    try:
        end = data.draw(st.integers(0, 2 * len(payload)))
        found = serialization.unpack([payload[:end]])
    except InputError as error:
        assert "not of the expected form" in str(error)
    else:
        assert serialization.can_pack(found)
