"""Whatever would make the ε untrue is refused, with what to change."""

import copy

import pytest
import torch
from opacus.utils.batch_memory_manager import BatchMemoryManager
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import fedcons
from fedcons import InputError
from fedcons.optim import PPCM
from tests.privacy.runs import BATCH, ROWS, TERMS, Site, fixed


def layers(*middle):
    return nn.Sequential(nn.Linear(4, 4), *middle, nn.Linear(4, 2))


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, inputs):
        self.seen += 1 + inputs.detach().sum()
        return inputs


def full_batch(site):
    """Draw until a batch has two rows or more."""
    while len(batch := next(iter(site.loader))[0]) < 2:
        pass
    return batch


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"local_steps": 2}, "leave out local_steps"),
        ({"mixing": "all"}, "leave out local_steps and mixing"),
        ({"compress": "lowrank"}, "leave it out"),
        ({"model": layers(), "personal": ["1"]}, "leave personal out"),
        ({"model": layers(nn.BatchNorm1d(4))}, "ModuleValidator.fix"),
        ({"model": layers().bfloat16()}, "float32"),
        ({"model": nn.Embedding(3, 2, max_norm=1)}, "max_norm"),
        ({"rows": torch.zeros(0, 4)}, "at least one row"),
        ({"terms": {"epsilon": 0}}, "epsilon must be"),
        ({"terms": {"delta": 1}}, "delta must be"),
        ({"terms": {"epochs": 1.5}}, "epochs must be"),
        ({"terms": {"max_grad_norm": float("inf")}}, "max_grad_norm must be"),
        ({"terms": {"loss_reduction": "none"}}, "loss_reduction"),
    ],
)
def test_settings(arguments, words):
    with pytest.raises(InputError, match=words):
        Site.of(**arguments)


def test_optimizers_and_loaders():
    model, rows = layers(), TensorDataset(torch.randn(ROWS, 4))

    def refuses(words, optimizer=None, loader=None):
        optimizer = optimizer or PPCM(torch.optim.SGD(model.parameters()))
        with pytest.raises(InputError, match=words):
            fedcons.make_private(model, optimizer, loader or DataLoader(rows, BATCH), **TERMS)

    refuses("not SGD", torch.optim.SGD(model.parameters()))
    refuses("Let PPCM wrap", PPCM(model.parameters(), lr=1))
    refuses("1.weight would learn", PPCM(torch.optim.SGD(model[0].parameters())))
    refuses("same model", PPCM(torch.optim.SGD(model.parameters()), model=nn.Sequential(model)))
    refuses("a DataLoader", loader=[torch.randn(BATCH, 4)])
    refuses("no sampler", loader=DataLoader(rows, BATCH, sampler=DistributedSampler(rows, 2, 0)))
    used = PPCM(torch.optim.SGD(model.parameters()))
    model(rows.tensors[0]).sum().backward()
    used.step()
    refuses("steps without noise", used)
    Site.of(model)
    refuses("private already")


@pytest.mark.parametrize("name", [*TERMS, "weight"])
def test_sites_that_differ_are_all_refused(name):
    def script(rank, **options):
        if rank == 1:
            options |= {name: 2} if name == "weight" else {"terms": {name: 2 * TERMS[name]}}
        Site.of(**options)

    for error in fixed(script):
        assert isinstance(error, InputError) and f"needs {name} to be the same" in str(error)


def test_one_sites_refusal_ends_the_others():
    errors = fixed(lambda rank, **options: Site.of(rows=torch.ones(rank, 4), **options))
    assert ["another site" in str(error) for error in errors] == [False, True, True]


def test_a_batch_so_large_that_the_masks_would_round_off_the_shares():
    rows = torch.zeros(1, 4).expand(10**9, 4)
    for error in fixed(lambda rank, **options: Site.of(None, rows, 10**9 // 4, **options)):
        assert "lower batch_size" in str(error)


def step_on(site, batch):
    site.model(batch).sum().backward()
    site.optimizer.step()


def use_twice(site):
    batch = full_batch(site)
    step_on(site, batch)
    site.weights_before = site.weights
    step_on(site, batch)


def skip_a_batch(site):
    batches = iter(site.loader)
    next(batches)
    step_on(site, *next(batches))


def evaluate_with_gradients(site):
    site.model(torch.randn(1, 4))
    step_on(site, full_batch(site))


def freeze(site):
    site.model[0].bias.requires_grad_(False)
    step_on(site, full_batch(site))


def scale(site):
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(site.model(full_batch(site)).sum()).backward()
    scaler.step(site.optimizer)


def step_original(site):
    site.model(full_batch(site)).sum().backward()
    site.optimizer.original_optimizer.step()


def split_batches(site):
    options = {"data_loader": site.loader, "optimizer": site.optimizer}
    with BatchMemoryManager(max_physical_batch_size=2, **options) as loader:
        next(iter(loader))


@pytest.mark.parametrize(
    ("loop", "words"),
    [
        (lambda site: step_on(site, torch.randn(BATCH, 4)), "a new batch from the loader"),
        (use_twice, "a new batch from the loader"),
        (skip_a_batch, "2 batches have been drawn"),
        (lambda site: step_on(site, full_batch(site).repeat(2, 1)), "that whole batch"),
        (evaluate_with_gradients, "no_grad"),
        (freeze, "must stay those"),
        (scale, "no scaler"),
        (step_original, "the optimizer that make_private returned"),
        (split_batches, "lower batch_size"),
        (lambda site: site.optimizer.add_param_group({"params": []}), "all its parameters"),
        (lambda site: copy.deepcopy(site.optimizer), "state_dict"),
    ],
)
def test_loops(loop, words):
    site = Site.of(layers())
    site.weights_before = site.weights
    with pytest.raises(InputError, match=words):
        loop(site)
    assert torch.equal(site.weights, site.weights_before)


@pytest.mark.parametrize(
    ("layer", "words"),
    [
        (Remembering(), "the buffer 1.seen has changed"),
        (nn.BatchNorm1d(4, affine=False, track_running_stats=False), "Use GroupNorm"),
        (nn.BatchNorm1d(4).requires_grad_(False), "Use GroupNorm"),
    ],
)
def test_layers_that_opacus_lets_through(layer, words):
    site = Site.of(layers(layer))
    with pytest.raises(InputError, match=words):
        step_on(site, full_batch(site))


def test_synchronize():
    for error in fixed(lambda rank, **options: Site.of(**options).optimizer.synchronize()):
        assert "before Opacus has added its noise" in str(error)


def test_what_is_safe_is_not_refused():
    """Frozen statistics that are loaded late, rows that are dictionaries, and an unused layer."""
    model = nn.ModuleList([layers(nn.BatchNorm1d(4).requires_grad_(False)), nn.Linear(1, 1)])
    optimizer = PPCM(torch.optim.Adam(p for p in model.parameters() if p.requires_grad))
    rows = DataLoader([{"x": x} for x in torch.randn(4, 4)], batch_size=1, shuffle=True)
    model, optimizer, loader = fedcons.make_private(model, optimizer, rows, **TERMS)
    model[0][1].eval().running_mean += 1
    for _ in range(TERMS["epochs"]):
        for batch in loader:
            optimizer.step(lambda batch=batch: model[0](batch["x"]).sum().backward())
        with torch.no_grad():
            assert all(model[0](batch["x"]).isfinite().all() for batch in loader)
    assert 0.99 <= optimizer.epsilon() <= 1
