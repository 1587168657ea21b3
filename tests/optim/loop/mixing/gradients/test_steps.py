"""Mixing the gradients takes DDP's steps, in every kind of group."""

import copy
import itertools

import pytest
import torch
import torch.distributed as dist
from torch import nn

from fedcons import InputError, spawn
from fedcons.optim import PPCM, WAGM, ExtendMUSIC
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.loops import stored
from tests.optim.loop.mixing.gradients.pooled import (
    MasterAdam,
    adamw,
    assert_all_are,
    flat,
    loss_of,
    new_model,
    pooled,
    train,
    wrapped,
)
from tests.threads import spawn_threads

every_group = pytest.mark.parametrize("group", GROUPS.values(), ids=GROUPS)
unmasked_groups = pytest.mark.parametrize("group", [GROUPS["fixed"], GROUPS["elastic"]])


def matrices(model):
    return [p for p in model.parameters() if p.dim() == 2]


OPTIMIZERS = {
    "SGD": lambda model: torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9),
    "AdamW": adamw,
    "Adafactor": lambda model: torch.optim.Adafactor(model.parameters(), lr=0.01),
    "Muon": lambda model: torch.optim.Muon(matrices(model), lr=0.01),
    "master weights": lambda model: MasterAdam(model.parameters(), lr=0.01),
}


def distances_from_ddp():
    found = {}
    for name, make in OPTIMIZERS.items():
        if name in ("Adafactor", "Muon") and not hasattr(torch.optim, name):
            continue
        theirs, ours = new_model(), new_model()
        ddp = nn.parallel.DistributedDataParallel(theirs)
        train(ddp, make(theirs), dist.get_rank(), range(50))
        train(ours, PPCM(make(ours), model=ours), dist.get_rank(), range(50))
        moved = (flat(theirs) - flat(new_model())).abs().max().item()
        found[name] = moved, (flat(ours) - flat(theirs)).abs().max().item()
    return found


@pytest.mark.slow
def test_the_default_has_the_weights_of_real_ddp():
    for found in spawn(distances_from_ddp, 4):
        assert all(moved > 0.05 and distance < 1e-9 for moved, distance in found.values()), found


@every_group
def test_the_default_takes_the_steps_of_the_pooled_batch(group):
    def script(rank, **options):
        model, optimizer = wrapped(**options, weight=1 + rank)
        train(model, optimizer, rank, range(20))
        return flat(model)

    assert_all_are(group(script), pooled(20, share=lambda rank, step: (1 + rank) / 2))


@pytest.mark.parametrize("topology", ["line", "star", "complete", [(0, 2), (2, 1)]], ids=str)
def test_it_does_so_on_any_graph(topology):
    def script(network):
        model, optimizer = wrapped(topology=network)
        train(model, optimizer, network.rank, range(5))
        return flat(model)

    assert_all_are(spawn_threads(script, AGENTS, topology=topology), pooled(5))


def test_large_tensors_in_several_waves_and_layouts_get_their_mean():
    shapes = [(700, 1000), (5,), (64, 32, 5, 5), (900, 1000), (3, 2, 2, 2)]

    def gradient(shape, rank):
        return torch.randn(shape, generator=torch.Generator().manual_seed(rank))

    def script(rank, **options):
        tensors = [torch.zeros(shape) for shape in shapes]
        for index in (2, 4):
            tensors[index] = tensors[index].to(memory_format=torch.channels_last)
        tensors = [nn.Parameter(tensor) for tensor in tensors]
        optimizer = PPCM(torch.optim.SGD(tensors, lr=1), **options)
        for tensor in tensors:
            tensor.grad = torch.empty_like(tensor).copy_(gradient(tensor.shape, rank))
        optimizer.step()
        assert all(torch.equal(t.grad, gradient(t.shape, rank)) for t in tensors)
        return [tensor.detach() for tensor in tensors]

    means = [-sum(gradient(shape, rank) for rank in range(AGENTS)) / AGENTS for shape in shapes]
    for found in fixed(script):
        torch.testing.assert_close(found, means, check_stride=False)


@unmasked_groups
def test_an_agent_that_has_finished_follows_the_others_and_their_scheduler(group):
    lengths = 4, 9, 7

    def script(rank, **options):
        model, optimizer = wrapped(**options)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=10)
        for step in range(lengths[rank]):
            train(model, optimizer, rank, [step])
            scheduler.step()
        optimizer.finish()
        assert optimizer.steps == 9
        return flat(model)

    schedulers = []

    def schedule(model, optimizer):
        if schedulers:
            schedulers[0].step()
        else:
            schedulers.append(torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=10))

    assert_all_are(group(script), pooled(9, lambda rank, step: step < lengths[rank], schedule))


def test_agents_whose_schedulers_have_parted_step_at_their_mean_lr():
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        optimizer.param_groups[0]["lr"] = 0.005 * (1 + rank)
        train(model, optimizer, rank, range(5))
        assert optimizer.param_groups[0]["lr"] == 0.005 * (1 + rank)
        return flat(model)

    assert_all_are(fixed(script), pooled(5))


@unmasked_groups
def test_a_gradient_that_is_not_finite_counts_as_zero(group):
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, range(2))
        spoil = model[2].weight
        train(model, optimizer, rank, [2], lambda: rank == 1 and spoil.grad.fill_(torch.nan))
        train(model, optimizer, rank, range(3, 6))
        return flat(model)

    assert_all_are(group(script), pooled(6, share=lambda rank, step: (rank, step) != (1, 2)))


@every_group
@pytest.mark.parametrize("compress", [None, "lowrank"])
def test_a_parameter_for_which_no_agent_has_a_gradient_is_left_alone(group, compress):
    def script(rank, **options):
        model, optimizer = wrapped(new_model(width=100), compress=compress, **options)
        train(model, optimizer, rank, range(3))
        idle = model[2].weight
        before = idle.detach().clone(), copy.deepcopy(optimizer.state[idle])
        train(model, optimizer, rank, range(3, 6), lambda: setattr(idle, "grad", None))
        torch.testing.assert_close((idle.detach(), optimizer.state[idle]), before, atol=0, rtol=0)
        return optimizer.state[model[0].weight]["step"]

    assert group(script) == [6] * AGENTS


@pytest.mark.parametrize("kind", [torch.optim.SparseAdam, torch.optim.Adagrad, torch.optim.SGD])
def test_sparse_gradients_take_the_pooled_steps(kind):
    def run(ranks, wrap=lambda optimizer: optimizer):
        table = nn.Embedding.from_pretrained(torch.ones(9, 3).double(), False, sparse=True)
        optimizer = wrap(kind(table.parameters(), lr=0.1))
        for step in range(4):
            optimizer.zero_grad()
            table(torch.tensor([2 * rank + step for rank in ranks])).square().mean().backward()
            optimizer.step()
        return flat(table)

    found = fixed(lambda rank, **options: run([rank], lambda plain: PPCM(plain, **options)))
    assert_all_are(found, run(range(AGENTS)))


class Sharp(torch.optim.SGD):
    """Steps along the gradient at weights that it has first moved uphill."""

    @torch.no_grad()
    def step(self, closure):
        moves = {p: 0.1 * p.grad for p in self.param_groups[0]["params"]}
        for p, move in moves.items():
            p.add_(move)
        closure()
        for p, move in moves.items():
            p.sub_(move, alpha=1).sub_(p.grad, alpha=self.param_groups[0]["lr"])


def closure_of(model, ranks, step):
    def closure():
        model.zero_grad()
        with torch.enable_grad():
            (sum(loss_of(model, rank, step) for rank in ranks) / AGENTS).backward()

    return closure


def test_an_optimizer_that_calls_its_closure_again_gets_the_mean_there_too():
    lengths = 2, 4, 4

    def script(rank, **options):
        model = new_model()
        optimizer = PPCM(Sharp(model.parameters(), lr=0.1), **options)
        for step in range(lengths[rank]):
            optimizer.step(closure_of(model, [rank] * AGENTS, step))
        optimizer.finish()
        return flat(model)

    model = new_model()
    plain = Sharp(model.parameters(), lr=0.1)
    for step in range(4):
        closure = closure_of(model, [r for r in range(AGENTS) if step < lengths[r]], step)
        closure()
        plain.step(closure)
    assert_all_are(fixed(script), flat(model))
    with pytest.raises(InputError, match='Under min_agents, pass mixing="all"'):
        GROUPS["elastic"](script)


@pytest.mark.parametrize("group", [GROUPS["fixed"], GROUPS["fixed_and_masked"]])
@pytest.mark.parametrize("compress", [None, "int4", "lowrank"])
def test_it_resumes_to_the_same_bits(group, compress):
    def script(rank, **options):
        model, optimizer = wrapped(new_model(100, torch.float32), compress=compress, **options)
        train(model, optimizer, rank, range(3))
        weights, state = stored([model.state_dict(), optimizer.state_dict()])
        train(model, optimizer, rank, range(3, 6))
        unbroken = flat(model)
        model.load_state_dict(weights)
        optimizer.load_state_dict(state)
        train(model, optimizer, rank, range(3, 6))
        return torch.equal(flat(model), unbroken)

    assert all(group(script))


@every_group
@pytest.mark.parametrize("earlier", [{"mixing": "all"}, {"local_steps": 2}], ids=str)
def test_it_goes_on_from_states_in_which_each_agent_had_its_own_moments(group, earlier):
    def save(rank, **options):
        model, optimizer = wrapped(**earlier, **options)
        train(model, optimizer, rank, range(4))
        return stored([model.state_dict(), optimizer.state_dict()])

    saved = group(save)

    def script(rank, **options):
        model, optimizer = wrapped(**options)
        model.load_state_dict(saved[rank][0])
        optimizer.load_state_dict(saved[rank][1])
        train(model, optimizer, rank, range(4, 8))
        assert optimizer.steps == optimizer.state[model[0].weight]["step"] == 8
        return flat(model)

    model, states = new_model(), [state for _, state in saved]
    plain, state = adamw(model), copy.deepcopy(states[0])
    if "masked" in group.__name__:  # where no site's own may leave, so they take their mean
        for key, entries in state["state"].items():
            for name in entries:
                entries[name] = sum(each["state"][key][name] for each in states) / AGENTS
    model.load_state_dict(saved[0][0])
    plain.load_state_dict(state)
    for step in range(4, 8):
        plain.step(closure_of(model, range(AGENTS), step))
    assert_all_are(group(script), flat(model))


def test_finish_takes_no_step_after_the_model_has_been_verified():
    def script(rank, **options):
        x = nn.Parameter(torch.full([3], 5.0, dtype=torch.float64))
        optimizer = PPCM([x], lr=0.3, mixing="gradients", **options)
        while not optimizer.converged:
            x.grad = (1 + rank) * (x.detach() - rank)
            optimizer.step()
        verified = x.tolist(), optimizer.steps
        optimizer.finish()
        return (x.tolist(), optimizer.steps) == verified

    assert all(fixed(script))


def test_the_default_is_for_ppcm_round_an_optimizer_with_no_local_steps():
    def mixing(method, *arguments, **options):
        return method(*arguments, **options).state_dict()["fedcons"]["settings"]["mixing"]

    model = new_model()
    assert mixing(PPCM, adamw(model)) == mixing(PPCM, adamw(model), min_agents=1) == "gradients"
    assert mixing(ExtendMUSIC, adamw(model), mixing="gradients") == "gradients"
    assert mixing(PPCM, adamw(model), local_steps=2) == mixing(ExtendMUSIC, adamw(model)) == "all"
    assert mixing(PPCM, model.parameters(), 0.1) == mixing(WAGM, adamw(model)) == "neighbours"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixing": "gradients", "local_steps": 2}, "exchanges at every step"),
        ({"compress": "lowrank", "local_steps": 2}, 'needs mixing="gradients"'),
        ({"compress": "lowrank", "mixing": "all"}, 'needs mixing="gradients"'),
        ({"compress": "lowrank", "rank": 0}, "rank must be a whole number"),
        ({"rank": 4}, 'rank goes with compress="lowrank"'),
    ],
)
def test_settings_that_do_not_fit_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        wrapped(**options)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_stays_near_the_pooled_steps(dtype):
    def script(rank, **options):
        model = new_model(dtype=dtype)
        optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=0.1), **options)
        train(model, optimizer, rank, range(3))
        return flat(model).double()

    model = new_model()
    plain = torch.optim.SGD(model.parameters(), lr=0.1)
    for step in range(3):
        plain.step(closure_of(model, range(AGENTS), step))
    for group in itertools.islice(GROUPS.values(), 0, None, 3):
        assert_all_are(group(script), flat(model), tolerance=4 * torch.finfo(dtype).eps)
