"""Private runs, with the sites as threads of this process."""

import threading
from dataclasses import dataclass
from unittest import mock

import torch
from opacus.accountants import PRVAccountant
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fedcons
from fedcons.network.exchange import Network
from fedcons.network.masking.masks import Masks
from fedcons.network.purposes import Purpose
from fedcons.network.study import Safeguards, Study
from fedcons.optim import PPCM
from fedcons.privacy import plan
from tests.network.in_memory import World
from tests.optim.loop.group.elastic.simulation import Simulation
from tests.optim.loop.groups import audit_of_nothing, study_of

#: With `ROWS` rows in batches of `BATCH` at every site, that is 12 steps at a rate of a quarter.
TERMS = {"epsilon": 1, "delta": 1e-5, "epochs": 3, "max_grad_norm": 2.0}
ROWS, BATCH, STEPS = 16, 4, 12


def cost(*history):
    """Opacus's ε for these triples of noise multiplier, rate and steps."""
    accountant = PRVAccountant()
    accountant.history = list(history)
    return accountant.get_epsilon(TERMS["delta"])


@dataclass
class Site:
    model: nn.Module
    optimizer: torch.optim.Optimizer
    loader: DataLoader

    @classmethod
    def of(cls, model=None, rows=None, batch_size=BATCH, lr=1.0, terms=None, **options):
        model = nn.Linear(4, 2) if model is None else model
        rows = torch.randn(ROWS, 4) if rows is None else rows
        optimizer = PPCM(torch.optim.SGD(model.parameters(), lr), model=model, **options)
        loader = DataLoader(TensorDataset(rows), batch_size)
        return cls(*fedcons.make_private(model, optimizer, loader, **TERMS | (terms or {})))

    @property
    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach().clone()

    def step(self, loss=lambda outputs: outputs.square().sum(1).mean()):
        """Return the step's batch, and how far the weights have gone down."""
        before, (batch,) = self.weights, next(iter(self.loader))
        self.optimizer.zero_grad()
        loss(self.model(batch)).backward()
        self.optimizer.step()
        return batch, before - self.weights

    def train(self, steps=STEPS):
        while self.optimizer.steps < steps:
            self.step()
        return self


def fixed(script, size=3, is_masked=True):
    """Return what `script(rank, **options)` gives at each site, or the error that it raises."""
    masks, own = [Masks() for _ in range(size)], threading.local()
    for each in masks:
        each.agree([other.public for other in masks])

    def all_reduce(tensor):  # the real one knows only one network in a process
        return torch.tensor(own.network.sum(Purpose.POOLED, tensor.numpy())[0])

    def site(links):
        study = Safeguards(masks[links.rank], ["site"], 1, audit_of_nothing(), [])
        own.network = Network(links, study=study if is_masked else None)
        return script(links.rank, topology=own.network)

    with mock.patch.object(plan, "all_reduce", all_reduce):
        return World(size).run(site)


def elastic(script, size, simulation=None, returns=()):
    """Run `script(process, **options)` under `min_agents=3`, at sites of one size.

    `returns` has the times and ranks of further processes. Returns the results of those that end.
    """
    simulation, results = simulation or Simulation(0, size), {}

    def program(process):
        process.leave, process.loaded_training = lambda reason: None, 0
        results[process.rank] = script(process, min_agents=3)
        process.leave("it has ended")

    for time, rank in [*((0, rank) for rank in range(size)), *returns]:
        simulation.world.at(time, lambda rank=rank: simulation.world.launch(rank, program))
    with (
        mock.patch.object(Study, "current", study_of(size)),
        mock.patch.object(plan, "all_reduce", lambda tensor: size * tensor),
    ):
        simulation.run()
    return results
