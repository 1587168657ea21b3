"""Statistics take their mean. Other buffers follow one agent's, or in a study stay at home."""

import copy
from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch import nn

from fedcons import spawn
from fedcons.network.study import Study
from fedcons.optim import PPCM
from fedcons.optim.replica import serialization
from fedcons.optim.replica.buffer_kinds import other_buffers
from tests.optim.loop.group.elastic.test_scenarios import by_rank, started
from tests.optim.loop.groups import AGENTS, GROUPS, study_of
from tests.optim.loop.loops import batch, both_mixings, rank, summed_mixings
from tests.optim.loop.sites import both_engines, in_study

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
OPEN = ["fixed", "elastic"]


def study_without_masks(size):
    return replace(study_of(size), masks=None, objectors=[])


def unmasked(run):
    """Run a group as a study whose sites have all consented to do without masks."""

    def run_in_study(script):
        with mock.patch.object(Study, "current", study_without_masks(AGENTS)):
            return run(script)

    return run_in_study


STUDIES = {name: GROUPS[name] for name in ("fixed_and_masked", "elastic_and_masked")}
STUDIES |= {f"{name}_and_unmasked": unmasked(GROUPS[name]) for name in OPEN}


def own_values(agent, step, large=False):
    """None of these would come through a mean, or a sum of float64 values, as it is."""
    number = 10 * step + agent
    values = {
        "labels": torch.tensor([2**62 + number, -1]),
        "keys": torch.tensor([0.1 * number, -0.0, 5e-324, -torch.inf], dtype=torch.float64),
        "flags": torch.tensor([agent == 0, step % 2 == 0, True]),
        "narrow": torch.tensor(number, dtype=torch.bfloat16),
        "phase": torch.tensor([1j * number]),
        "turned": torch.arange(6.0).view(2, 3).T + number,
    }
    if large:
        values["queue"] = torch.full([2**18 + 1], float(number))
        values["graph"] = torch.eye(3).roll(number, 0).to_sparse()
    return values


def bits(tensors):
    flat = {name: tensor.to_dense().reshape(-1) for name, tensor in tensors.items()}
    return {name: values.view(torch.uint8).numpy().tobytes() for name, values in flat.items()}


class Loop:
    """Each step replaces the buffers of `bank` by the agent's own values."""

    def __init__(self, agent, large=False, **options):
        self.agent, self.large = agent, large
        self.model = nn.ModuleDict({"norm": nn.BatchNorm1d(4), "bank": nn.Module()})
        for name, values in own_values(0, 0, large).items():
            self.model.bank.register_buffer(name, values)
        self.make_optimizer(**options)

    def make_optimizer(self, **options):
        sgd = torch.optim.SGD(self.model.parameters(), lr=0.01)
        self.optimizer = PPCM(sgd, **{"model": self.model, "mixing": "all", **options})

    def step(self, step, **changes):
        for name, values in (own_values(self.agent, step, self.large) | changes).items():
            setattr(self.model.bank, name, values)
        x, y = batch(step, self.agent)
        self.optimizer.zero_grad()
        (self.model.norm(x) - y).square().mean().backward()
        self.optimizer.step()
        return self.bank()

    def bank(self):
        return bits(dict(self.model.bank.named_buffers()))


def test_which_buffers_are_statistics():
    class Subclass(nn.BatchNorm2d):
        pass

    def layer(*names, **attributes):
        module = nn.Module()
        vars(module).update(attributes)
        for name in names:
            module.register_buffer(name, torch.zeros(1))
        return module

    layers = {
        "batch": Subclass(2),
        "sync": nn.SyncBatchNorm(2),
        "instance": nn.InstanceNorm1d(2, track_running_stats=True),
        "scripted": torch.jit.script(nn.Sequential(nn.BatchNorm1d(2))),
        "evo": layer("running_var"),
        "renorm": layer("running_std", "num_batches_tracked", track_running_stats=True),
        "both": layer("running_mean", "queue"),
        "meter": layer("running_loss", "num_batches_tracked"),
        "spectral": nn.utils.spectral_norm(nn.BatchNorm1d(2)),
    }
    assert set(other_buffers(nn.ModuleDict(layers))) == {
        *("both.queue", "meter.running_loss", "meter.num_batches_tracked"),
        *("spectral.weight_u", "spectral.weight_v"),
    }


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("group", OPEN)
@summed_mixings
def test_other_buffers_take_agent_0s_very_bits_at_each_exchange(mixing, group, large):
    def script(agent, **options):
        loop = Loop(agent, large, mixing=mixing, **options)
        banks = [loop.step(step) for step in range(1, 4)]
        rounds = loop.optimizer.rounds
        banks.append(loop.step(4))
        rounds = loop.optimizer.rounds - rounds
        loop.optimizer.finish()
        return banks, rounds

    for banks, rounds in GROUPS[group](script):
        assert banks == [bits(own_values(0, step, large)) for step in range(1, 5)]
        assert large or rounds == 2  # they ride on the exchange, whose hops are 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("mixing", "period"), [("gradients", 1), ("all", 1), ("all", 2)])
@pytest.mark.parametrize("group", OPEN)
def test_an_agent_that_waits_in_finish_does_not_lead(group, mixing, period):
    def script(agent, **options):
        loop = Loop(agent, mixing=mixing, local_steps=period, **options)
        banks = [loop.step(step) for step in range(1, [3, 7, 10][agent])]
        loop.optimizer.finish()
        return banks, loop.bank()

    outcomes = GROUPS[group](script)
    for step, leader in {2: 0, 4: 1, 6: 1, 8: 2}.items():
        assert outcomes[2][0][step - 1] == bits(own_values(leader, step))
    assert [last for _, last in outcomes] == [bits(own_values(2, 9))] * AGENTS


@pytest.mark.slow_after_first
@pytest.mark.parametrize("group", OPEN)
@summed_mixings
def test_an_agent_whose_buffer_has_lost_its_values_does_not_lead(mixing, group):
    def script(agent, **options):
        loop, lost = (
            Loop(agent, mixing=mixing, **options),
            {"turned": torch.full([3, 2], torch.nan)},
        )
        banks = [loop.step(s, **(lost if (agent, s) == (0, 3) else {})) for s in range(1, 6)]
        loop.optimizer.finish()
        return banks

    wanted = [bits(own_values(int(step == 3), step)) for step in range(1, 6)]
    assert GROUPS[group](script) == [wanted] * AGENTS


@pytest.mark.slow
def test_a_rider_may_change_its_form_at_all_agents_and_rides_again_after_a_load():
    def script(agent, **options):
        loop = Loop(agent, **options)
        loop.step(1)
        loop.step(2, labels=torch.full([5], agent + 0.5))
        labels = loop.model.bank.labels.tolist()
        loop.step(3)
        loop.optimizer.load_state_dict(loop.optimizer.state_dict())
        return labels, loop.step(4), loop.optimizer.snapshot()["engine"]["riding_buffers"]

    for labels, bank, riding in GROUPS["fixed"](script):
        assert labels == [0.5] * 5
        assert bank == bits(own_values(0, 4))
        assert {"norm.running_mean", "bank.labels"} <= set(riding)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("by_another_optimizer", [False, True])
@both_mixings
def test_average_gives_them_agent_0s_and_the_statistics_their_mean(mixing, by_another_optimizer):
    def script(agent, **options):
        loop = Loop(agent, mixing=mixing, local_steps=4, **options)
        loop.step(1)
        if by_another_optimizer:
            loop.make_optimizer(model=None, **options)
        before = loop.model.norm.running_mean.clone()
        loop.optimizer.average(loop.model)
        return loop.bank(), before, loop.model.norm.running_mean

    banks, before, after = zip(*GROUPS["fixed"](script), strict=True)
    assert list(banks) == [bits(own_values(0, 1))] * AGENTS
    torch.testing.assert_close(after, (torch.stack(before).mean(0),) * AGENTS)


class Queue(nn.Module):
    """Its loss depends on the embeddings of earlier batches."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Linear(4, 2, dtype=torch.float64)
        self.register_buffer("keys", torch.zeros(40, 2, dtype=torch.float64))

    def forward(self, x):
        embedded = self.embed(x.double())
        self.keys.copy_(torch.cat([embedded.detach(), self.keys[: -len(x)]]))
        return (embedded @ self.keys.clone().T).logsumexp(1).mean()


@pytest.mark.slow
@summed_mixings
def test_a_queue_is_what_ddp_would_give_each_forward_pass(mixing):
    def train(model, net, optimizer):
        losses = []
        for step in range(8):
            optimizer.zero_grad()
            (loss := net(batch(step)[0])).backward()
            optimizer.step()
            losses.append(loss.item())
        return losses, model.embed.weight.detach()

    def agent():
        torch.manual_seed(rank())
        theirs, ours = Queue(), Queue()
        ddp = nn.parallel.DistributedDataParallel(theirs)
        ours.load_state_dict(theirs.state_dict())
        sgd, wrapped = (torch.optim.SGD(m.parameters(), lr=0.05) for m in (theirs, ours))
        optimizer = PPCM(wrapped, model=ours, mixing=mixing)
        return train(ours, ours, optimizer), train(theirs, ddp, sgd)

    for found, wanted in spawn(agent, 3):
        torch.testing.assert_close(found, wanted, atol=1e-12, rtol=0)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("study", STUDIES)
@summed_mixings
def test_in_a_study_they_stay_at_their_site(mixing, study):
    def script(agent, **options):
        loop, last = Loop(agent, large=True, mixing=mixing, **options), 4 + (agent == 1)
        for step in range(1, last + 1):  # under masks, site 1's last step is undone
            loop.step(step)
            if step == 2:
                loop.optimizer.average()
            if step == 3:
                loop.optimizer.load_state_dict(copy.deepcopy(loop.optimizer.state_dict()))
            assert loop.bank() == bits(own_values(agent, step, large=True))
        loop.optimizer.finish()
        assert loop.bank() == bits(own_values(agent, last, large=True))
        assert loop.optimizer.bytes_sent < loop.model.bank.queue.nbytes / 4
        return loop.model.norm.running_mean.tolist()

    mean, *others = STUDIES[study](script)
    assert any(mean) and others == [mean, mean]


@pytest.mark.slow
@pytest.mark.parametrize("study", ["fixed_and_unmasked", "elastic_and_unmasked"])
@pytest.mark.parametrize("with_state", [False, True])
def test_they_do_not_go_with_weights_that_one_site_has_loaded(study, with_state):
    def script(agent, **options):
        loop = Loop(agent, **options)
        if agent == 0:
            loop.model.norm.weight.data += 5
            loop.model.bank.labels += 1
        if with_state:
            state = loop.optimizer.state_dict()
            state["fedcons"]["steps"] = 7 * (agent == 0)
            loop.optimizer.load_state_dict(state)
        loop.optimizer.finish()
        return loop.model.norm.weight[0].item(), loop.model.bank.labels[1].item()

    assert STUDIES[study](script) == [(6, 0), (6, -1), (6, -1)]


@pytest.mark.slow
@both_engines
def test_a_second_optimizer_leaves_them_at_their_site_too(command, engine):
    def work(site):
        loop = Loop(site.rank, **engine)
        loop.model.bank.register_buffer("keys", loop.model.bank.keys, persistent=False)
        loop.step(1)
        loop.optimizer.finish()
        loop.make_optimizer(**engine)
        loop.optimizer.average()
        return loop.bank(), loop.optimizer.masked

    assert in_study(work) == [(bits(own_values(site, 1)), True) for site in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("study", [None, "masked", "unmasked"])
def test_an_agent_that_returns_is_handed_them_but_not_in_a_study(study):
    simulation, handed, unpack = started(4, 60, min_agents=3), set(), serialization.unpack
    simulation.world.at(0.5, lambda: simulation.process(0).kill())
    simulation.launch(0, after=1.5)

    def overheard(parts):
        payload = unpack(parts)
        if simulation.world.now > 1:
            handed.update(payload.get("rest", {}), payload.get("buffer_means", {}))
        return payload

    terms = {"masked": study_of(4), "unmasked": study_without_masks(4)}.get(study)
    with (
        mock.patch.object(Study, "current", terms),
        mock.patch.object(serialization, "unpack", overheard),
    ):
        outcomes = by_rank(simulation)
    assert "running_mean" in handed
    assert ("seen" in handed) == (study is None)
    for agent, outcome in outcomes.items():
        if study:
            assert outcome.model.seen == (1 + agent) * len(outcome.history)
        else:  # agent 1 led while agent 0 was away
            assert outcome.model.seen == outcomes[0].model.seen > 60
