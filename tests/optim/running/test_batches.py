"""`optimizer.batches` gives what a loop over epochs would have had."""

import copy
from itertools import islice

import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from fedcons import InputError
from fedcons.optim import PPCM
from tests.network.membership.world import current_process
from tests.optim.loop.group.elastic.simulation import Simulation
from tests.optim.loop.groups import GROUPS


def make(**options):
    weight = torch.zeros(2, requires_grad=True)
    weight.grad = torch.ones(2)
    return PPCM(torch.optim.SGD([weight], lr=0.1), **options)


def shuffled(is_batched_by_sampler=False):
    sampler = DistributedSampler(range(40), num_replicas=2, rank=0)
    if is_batched_by_sampler:
        return DataLoader(range(40), batch_sampler=BatchSampler(sampler, 4, False)), sampler
    return DataLoader(range(40), 4, sampler=sampler), sampler


def by_epochs(count):
    (loader, sampler), batches = shuffled(), []
    for epoch in range(count):
        sampler.set_epoch(epoch)
        batches += [batch.tolist() for batch in loader]
    return batches[:count]


def train(optimizer, loader, steps, per_step=1):
    seen = []
    for number, batch in enumerate(optimizer.batches(loader, steps), 1):
        seen.append(batch.tolist())
        if number % per_step == 0:
            optimizer.step()
    return seen


@pytest.mark.parametrize("is_batched_by_sampler", [False, True])
@pytest.mark.parametrize("per_step", [1, 3])
@pytest.mark.parametrize("between", ["nothing", "a checkpoint"])
def test_it_goes_on_from_the_batch_that_it_had_reached(is_batched_by_sampler, per_step, between):
    optimizer, (loader, _) = make(), shuffled(is_batched_by_sampler)
    seen = train(optimizer, loader, 7, per_step)
    if between == "a checkpoint":
        saved, optimizer = copy.deepcopy(optimizer.state_dict()), make()
        optimizer.load_state_dict(saved)
    seen += train(optimizer, loader, 10, per_step) + train(optimizer, loader, 16, per_step)
    assert (seen, optimizer.steps) == (by_epochs(16 * per_step), 16)


@pytest.mark.parametrize("group", GROUPS)
def test_agents_with_unlike_loaders_end_with_one_model(group):
    def script(rank, **options):
        optimizer = make(local_steps=4, **options)
        (weight,) = optimizer.param_groups[0]["params"]
        for batch in optimizer.batches(range(1, 3 + rank), 12):
            weight.grad = weight.detach() - batch
            optimizer.step()
        return optimizer.steps, weight.tolist()

    first, *others = GROUPS[group](script)
    assert (first[0], others) == (12, [first] * 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("ends", [[10, 20, 30, 40, 50], [50]], ids=["by epochs", "in one call"])
def test_one_that_returns_takes_up_the_others_epoch(ends):
    simulation, epochs, steps = Simulation(0, 3), {}, {}

    class Loader(list):
        def set_epoch(self, epoch):
            epochs.setdefault(current_process().name, []).append(epoch)

    def program(process):
        process.leave, process.loaded_training = lambda reason: None, 0
        optimizer, loader = make(min_agents=2, timeout=1), Loader(range(10))
        for end in ends:
            for _ in optimizer.batches(loader, end):
                process.sleep(0.05)
                optimizer.step()
                steps.setdefault(process.name, []).append(optimizer.steps)
                if (process.name, optimizer.steps) == ("2.2", 12):
                    process.world.at(process.world.now + 0.5, lambda: launch(2))
                    process.kill()
        process.leave("it has ended")

    def launch(rank):
        simulation.world.launch(rank, program)

    simulation.world.at(0, lambda: [launch(rank) for rank in range(3)])
    simulation.run()
    assert epochs["0.0"] == [0, 1, 2, 3, 4]
    assert steps["2.3"] == list(range(steps["2.3"][0], 51))
    assert 12 < steps["2.3"][0] < 30
    assert epochs["2.3"][:2] in ([0, 2], [0, 3])


@pytest.mark.parametrize(
    ("loader", "steps", "said"),
    [
        ([], 5, "has no batches"),
        (iter(torch.ones(2)), 5, "only once"),
        (5, [], "takes a loader first"),
        ([1], 2.5, "whole number"),
    ],
)
def test_what_cannot_last_for_the_steps_is_refused(loader, steps, said):
    with pytest.raises(InputError, match=said):
        train(make(), loader, steps)


def test_a_loop_that_never_steps_does_not_hang():
    with pytest.raises(InputError, match="no step in 1,000 epochs"):
        list(islice(make().batches([1, 2], 1), 10_000))
