"""A pickled or copied optimizer holds its arguments and its state, and no internal class."""

import copy
import pickle
import pickletools

import pytest
import torch
from torch import nn

from fedcons import DivergedError, optim, spawn
from fedcons.optim.migrations.pickles import OLD_NAMES
from tests.saved.optimizer_forms import LOOPS, PICKLED, advance, loop

pytestmark = pytest.mark.usefixtures("shared_agents")


def our_classes_in(value):
    """Protocol 2 writes each class as one opcode with its module and its name."""
    opcodes = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {argument for opcode, argument, _ in opcodes if opcode.name == "GLOBAL"}
    return {name.replace(" ", ".") for name in names if name.startswith("fedcons")}


def assert_holds_only_its_class(optimizer):
    cls = type(optimizer)
    assert our_classes_in(optimizer) == {f"{cls.__module__}.{cls.__name__}"}
    assert set(optimizer.__getstate__()) == {"_format_version", "_arguments", "_state"}


def counters(optimizer):
    return optimizer.steps, optimizer.rounds, optimizer.bytes_sent, optimizer.agents


def test_the_forms_cover_every_optimizer():
    classes = {name for name in optim.__all__ if not name.endswith("Error")}
    assert {name for name, _, _ in (LOOPS | PICKLED).values()} == classes


@pytest.mark.parametrize("form", LOOPS | PICKLED)
def test_a_pickle_names_only_the_public_class_and_goes_on_with_the_same_bits(form):
    def agent():
        x, optimizer = loop(form)
        assert_holds_only_its_class(optimizer)
        advance(x, optimizer, 5, closure=form in PICKLED)
        assert_holds_only_its_class(optimizer)
        y, unused = pickle.loads(pickle.dumps((x, optimizer)))
        y, copied = copy.deepcopy((y, unused))
        assert counters(copied) == counters(optimizer)
        assert copied.defaults == optimizer.defaults
        advance(x, optimizer, 4, closure=form in PICKLED)
        advance(y, copied, 4, closure=form in PICKLED)
        assert torch.equal(x, y)
        assert copied.bytes_sent >= optimizer.bytes_sent

    spawn(agent, 2)


@pytest.mark.parametrize("options", [{}, {"min_agents": 2}], ids=["fixed", "min_agents"])
@pytest.mark.fresh_agents
def test_a_pickle_with_a_model_and_a_scheduler_opens_where_no_agent_is_launched(options):
    def agent():
        model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
        optimizer = optim.PPCM(torch.optim.Adam(model.parameters()), model=model, **options)
        optimizer.keep_in_step(torch.optim.lr_scheduler.StepLR(optimizer.optimizer, 1))
        model(torch.randn(4, 2)).square().sum().backward()
        optimizer.step()
        optimizer.finish()
        assert_holds_only_its_class(optimizer)
        model.optimizer = optimizer  # so the optimizer is opened before its model has attributes
        return model

    for model in spawn(agent, 2):
        assert model.optimizer.steps == 1
        assert model.optimizer.param_groups[0]["params"][0] is model[0].weight


class Named(optim.PPCM):
    def __init__(self, name, x):
        self._name = name
        super().__init__([x], lr=0.1, momentum=0.5)
        self.made = True


def test_a_subclass_keeps_its_attributes_and_its_constructor_is_not_called():
    optimizer = Named("mine", torch.zeros(1, requires_grad=True))
    optimizer.made, optimizer.note = False, "set later"
    optimizer.param_groups[0]["lr"] = -1e-9  # as a linear schedule leaves it after its end
    copied = pickle.loads(pickle.dumps(optimizer))
    assert type(copied) is Named
    assert vars(copied)["_name"] == "mine"
    assert (copied.made, copied.note) == (False, "set later")
    assert (copied.param_groups[0]["lr"], copied.defaults["momentum"]) == (-1e-9, 0.5)


def test_a_copy_of_a_failed_optimizer_raises_as_it_did():
    optimizer = optim.PPCM([x := torch.ones(1, requires_grad=True)])

    def closure():
        (loss := x.sum() * torch.nan).backward()
        return loss

    with pytest.raises(DivergedError):
        optimizer.step(closure)
    with pytest.raises(DivergedError):
        copy.deepcopy(optimizer).step(lambda: None)


@pytest.mark.parametrize("name", OLD_NAMES)
def test_a_class_under_an_old_name_can_hold_old_attributes(name):
    """It fails if a class of that name gains slots, or needs arguments to be created."""
    module, _, cls = name.rpartition(".")
    found = pickle.loads(f"c{module}\n{cls}\n.".encode())
    assert vars(found.__new__(found)) == {}
