"""`fedcons.compare` through real agents, against loops that are written without it."""

import copy
import json
import math
import sys
import traceback
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

import fedcons
from fedcons.data.split import divide
from fedcons.data.table import Table
from fedcons.optim import PPCM, WAGM, Newton
from tests.commands import TORCHRUN, shell

pytestmark = pytest.mark.usefixtures("shared_agents")

AGENTS = 3
X = torch.randn(90, 5, generator=torch.Generator().manual_seed(0))
LABELS = X[:, :3].argmax(1)
INT4 = partial(PPCM, local_steps=4, compress="int4")
LOWRANK = partial(PPCM, compress="lowrank", rank=1)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def compare(train, methods, **options):
    return fedcons.compare(train, methods, **{"agents": AGENTS, "out": "race", **options})


def scalars(folder):
    events = EventAccumulator(f"race/{folder}/tensorboard").Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def network():
    return nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 3))


def prepared(run, lr=0.1):
    torch.manual_seed(0)
    model = network()
    return run.prepare(model, torch.optim.SGD(model.parameters(), lr=lr))


def step(model, optimizer, rows):
    optimizer.zero_grad()
    loss = cross_entropy(model(X[rows]), LABELS[rows])
    loss.backward()
    optimizer.step()
    return loss


def whole_loss(model):
    with torch.no_grad():
        loss = cross_entropy(model.eval()(X), LABELS)
    model.train()
    return loss


def scheduled_loop(model, optimizer, rows):
    """Yield the loss of each of 12 steps, with accumulation, clipping and a scheduler."""
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, gamma=0.5)
    for _ in range(12):
        optimizer.zero_grad()
        for batch in rows[torch.randint(len(rows), (2, 8))]:
            loss = cross_entropy(model(X[batch]), LABELS[batch])
            loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
        yield loss


def by_hand(method):
    torch.manual_seed(0)
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    if method == "ddp":
        model = DistributedDataParallel(model)
    else:
        optimizer = method(optimizer, model=model)
    set_up = getattr(optimizer, "bytes_sent", 0)
    torch.manual_seed(dist.get_rank())
    rows = LABELS.argsort(stable=True).tensor_split(AGENTS)[dist.get_rank()]
    losses = [loss.item() for loss in scheduled_loop(model, optimizer, rows)]
    return losses, whole_loss(model).item(), getattr(optimizer, "bytes_sent", 0) - set_up


def test_each_method_gives_what_its_own_loop_gives(capfd):
    def train(run):
        model, optimizer = prepared(run)
        torch.manual_seed(run.rank)
        for loss in scheduled_loop(model, optimizer, run.shard(LABELS, "label")):
            run.log(loss=loss)
        run.log(whole=whole_loss(model).item())

    methods = {"ddp": "ddp", "wagm": WAGM, "int4": INT4, "lowrank": LOWRANK}
    results = compare(train, methods, mbits=100)
    assert results == json.loads(Path("race/compare.json").read_text())
    assert list(results) == list(methods)
    assert Path("race/compare.png").read_bytes().startswith(b"\x89PNG")
    assert "estimated seconds" in capfd.readouterr().out

    for label, row in results.items():
        losses, whole, sent = zip(*fedcons.spawn(by_hand, AGENTS, [methods[label]]), strict=True)
        means, logged = np.mean(losses, axis=0), scalars(label)
        assert logged["loss/by_steps"] == pytest.approx(dict(enumerate(means, 1)), rel=1e-5)
        assert (row["loss"], row["whole"]) == pytest.approx((means[-1], np.mean(whole)), rel=1e-5)
        assert (row["status"], row["steps"], row["format_version"]) == ("finished", 12, 1)
        assert list(logged["whole/by_bytes"]) == [row["bytes_sent"]]
        assert list(logged["whole/by_rounds"]) == [row["rounds"]]
        assert list(logged["whole/by_milliseconds"]) == [round(1000 * row["seconds"])]
        on_links = row["estimated_seconds"] - row["seconds"]
        on_one_link = 8 * row["bytes_sent"] / 100e6
        assert on_one_link / AGENTS < on_links < on_one_link
        if label != "ddp":
            assert row["bytes_sent"] == sum(sent)


def test_one_loop_clips_the_mean_gradient_under_ddp_and_the_default():
    def train(run):
        model, optimizer = prepared(run)
        rows = run.shard(LABELS, "label")
        for _ in range(4):
            optimizer.zero_grad()
            cross_entropy(model(X[rows]), LABELS[rows]).backward()
            optimizer.synchronize()
            run.log(norm=nn.utils.clip_grad_norm_(model.parameters(), 0.1))
            optimizer.step()

    results = compare(train, {"ddp": "ddp", "ppcm": PPCM})
    assert results["ppcm"]["norm"] == pytest.approx(results["ddp"]["norm"], rel=1e-5)
    rounds = list(scalars("ppcm")["norm/by_rounds"])
    assert np.diff(rounds[1:]).tolist() == [2, 2]  # one sum for each step, of two hops


def test_methods_start_alike_though_the_loop_seeds_nothing():
    made_outside = network()

    def train(run):
        optimizer = torch.optim.SGD(made_outside.parameters(), lr=0.1)
        model, optimizer = run.prepare(made_outside, optimizer)
        first = copy.deepcopy(model)
        rows = run.shard(LABELS.tolist(), "dirichlet")
        for _ in range(4):
            step(model, optimizer, rows[torch.randint(len(rows), (8,))])
        run.log(start=whole_loss(first))
        first.load_state_dict(model.state_dict())
        drawn = torch.rand(()) + np.random.rand()
        run.log(**{f"drawn {run.rank}": drawn, f"rows {run.rank}": rows.sum()})

    results = compare(train, {"ddp": "ddp", "int4": INT4, "alone": lambda inner, model: inner})
    table = Table("", {"y": pa.array(LABELS.double().numpy())}, lines=np.arange(90))
    shards = divide(table, "y", "dirichlet", AGENTS, seed=0)  # as the command divides a file
    for row in results.values():
        assert row["start"] == pytest.approx(whole_loss(made_outside).item())
        assert [row[f"rows {rank}"] for rank in range(AGENTS)] == [s.sum() for s in shards]
        assert "estimated_seconds" not in row
    (drawn,) = {tuple(row[f"drawn {rank}"] for rank in range(AGENTS)) for row in results.values()}
    assert len(set(drawn)) == AGENTS
    assert results["alone"]["bytes_sent"] == 0


def uneven_batches(rank):
    return torch.arange(90).view(-1, 6)[5 * rank : 5 * rank + [1, 5, 3][rank]]


def joined_by_hand():
    torch.manual_seed(0)
    model = DistributedDataParallel(network())
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(2):
        with Join([model]):
            for rows in uneven_batches(dist.get_rank()):
                step(model, optimizer, rows)
    return sum(parameter.square().sum() for parameter in model.parameters()).item()


def test_loops_of_different_lengths_that_log_differently():
    def train(run):
        run.log(before=run.rank)
        model, optimizer = prepared(run)
        for _ in range(2):
            for rows in uneven_batches(run.rank):
                step(model, optimizer, rows)
                run.log(rank=run.rank)
                if run.rank == 2:
                    run.log(only=whole_loss(model))
            optimizer.finish()
        run.log(norm=sum(parameter.square().sum() for parameter in model.parameters()))
        for rows in uneven_batches(run.rank):  # and these end without `finish`
            step(model, optimizer, rows)
        if run.rank == 1:
            run.log(whole=whole_loss(model))

    results = compare(train, {"ddp": "ddp", "ppcm": PPCM, "wagm": WAGM, "int4": INT4})
    for label, row in results.items():
        assert (row["status"], row["steps"], row["before"]) == ("finished", 15, 1)
        ranks = [1, 1.5, 1.5, 1, 1] * 2
        assert scalars(label)["rank/by_steps"] == dict(enumerate(ranks, 1))
        assert list(scalars(label)["only/by_steps"]) == [1, 2, 3, 6, 7, 8]
    joined = fedcons.spawn(joined_by_hand, AGENTS)
    assert results["ddp"]["norm"] == pytest.approx(np.mean(joined), rel=1e-6)


def test_under_ddp_the_buffers_come_from_an_agent_that_still_trains():
    def train(run):
        model, optimizer = prepared(run)
        for rows in uneven_batches(run.rank):
            step(model, optimizer, rows)
        optimizer.finish()
        run.log(batches=model.get_submodule("module.1").num_batches_tracked)

    assert compare(train, {"ddp": "ddp"})["ddp"]["batches"] == 5


def test_under_ddp_the_longest_loops_optimizer_state_arrives_with_nothing_unpickled():
    def train(run):
        torch.manual_seed(0)
        model = network()
        model, optimizer = run.prepare(model, torch.optim.Adam(model.parameters()))
        for rows in uneven_batches(run.rank):
            step(model, optimizer, rows)
        with mock.patch("torch.load", side_effect=AssertionError("a peer's bytes were unpickled")):
            optimizer.finish()
        states = optimizer.state.values()
        run.log(counted=min(state["step"] for state in states))
        run.log(**{f"moment{run.rank}": sum(state["exp_avg_sq"].sum() for state in states)})

    row = compare(train, {"ddp": "ddp"})["ddp"]
    assert row["counted"] == 5
    assert row["moment0"] == row["moment1"] == row["moment2"] > 0


def test_divergence_is_a_row_and_odd_labels_lose_nothing():
    spoilt = iter([True, True, False, False])

    def train(run):
        model, optimizer = prepared(run, lr=math.inf if next(spoilt) else 0.1)
        for _ in range(20 + run.rank):
            run.log(loss=step(model, optimizer, run.shard(X)))

    Path("race/ok").mkdir(parents=True)
    Path("race/ok/notes.txt").write_text("mine")
    methods = {"../ddp": "ddp", "$a_$/\n": PPCM, "ok": "ddp", "compare.json": PPCM}
    results = compare(train, methods)
    assert [row["status"] for row in results.values()] == ["diverged"] * 2 + ["finished"] * 2
    assert list(json.loads(Path("race/compare.json").read_text())) == list(methods)
    assert [path.name for path in Path().iterdir()] == ["race"]
    assert len(list(Path("race").glob("*/tensorboard/events*"))) == 4
    assert [path.name for path in Path("race/ok").iterdir()] == ["notes.txt"]

    before = {path: path.read_bytes() for path in Path("race").rglob("*") if path.is_file()}
    with pytest.raises(fedcons.InputError, match="race already holds results"):
        compare(train, methods)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.fresh_agents
def test_a_bug_in_one_agents_loop_is_raised_with_its_traceback():
    def train(run):
        model, optimizer = prepared(run)
        for _ in range(3):
            step(model, optimizer, run.shard(X))
            run.log(ratio=1 / (run.rank - 2))

    with pytest.raises(ZeroDivisionError) as caught:
        compare(train, {"ddp": "ddp"})
    assert "1 / (run.rank - 2)" in "".join(traceback.format_exception(caught.value))
    assert not Path("race/compare.json").exists()


def never_run(run):
    raise AssertionError("the work has begun")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train": lambda: None}, "train must be a function of one argument"),
        ({"methods": {}}, "methods must map labels"),
        ({"methods": [PPCM]}, "methods must map labels"),
        ({"methods": {1: PPCM}}, "each label"),
        ({"methods": {"a": "ppcm"}}, r"methods\['a'\] must be"),
        ({"methods": {"a": lambda inner: inner}}, "model=model"),
        ({"agents": 0}, "agents must be"),
        ({"out": 3}, "out must be"),
        ({"out": __file__}, "is a file"),
        ({"mbits": 0}, "mbits must be a number above 0"),
        ({"delay_ms": -1}, "delay_ms must be"),
        ({"seed": 0.5}, "seed must be"),
    ],
)
def test_a_bad_argument_is_refused_before_any_work(arguments, message):
    with pytest.raises(fedcons.InputError, match=message):
        compare(**{"train": never_run, "methods": {"ddp": "ddp"}, **arguments})
    assert not list(Path().iterdir())


@pytest.mark.slow_if(lambda method: method is Newton)
@pytest.mark.parametrize(
    ("method", "message"),
    [(partial(PPCM, compress="int3"), "unknown compress"), (Newton, "model")],
    ids=["setting", "class"],
)
def test_a_bad_last_method_is_refused_before_the_first_runs(method, message):
    with pytest.raises(fedcons.InputError, match=rf"methods\['last'\].*{message}"):
        compare(never_run, {"ddp": "ddp", "last": method})
    assert not list(Path().iterdir())


def skips_prepare(run):
    if run.rank != 1:
        prepared(run)


def leaves_a_parameter_unused(run):
    model = network()
    model.spare = nn.Parameter(torch.zeros(1))
    step(*run.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1)), run.shard(X))


def goes_around_ddp(run):
    model, optimizer = prepared(run)
    step(model.module, optimizer, run.shard(X))


@pytest.mark.slow_if(lambda train: train.__name__ == "<lambda>")
@pytest.mark.parametrize(
    ("train", "message"),
    [
        (skips_prepare, "ended at agent 1 without calling run.prepare"),
        (leaves_a_parameter_unused, "but spare got none"),
        (goes_around_ddp, "DDP did not average"),
        (lambda run: [prepared(run), prepared(run)], "only once"),
        (lambda run: run.log(steps=1), "cannot take steps"),
        (lambda run: run.log(loss=X), r"loss has the shape \(90, 5\)"),
        (lambda run: run.log(loss="low"), "loss is 'low'"),
        (lambda run: run.shard(LABELS, "labels"), "did you mean 'label'"),
        (lambda run: run.shard(X, "label"), "one label for each row"),
        (lambda run: run.shard([0, 1]), "too few for 3 agents"),
    ],
)
def test_a_misused_run_says_what_to_do(train, message):
    with pytest.raises(fedcons.InputError, match=message):
        compare(train, {"ddp": "ddp"})


SCRIPT = """
import json, os, torch, fedcons

class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(500, 500)
        self.register_buffer("constant", torch.ones(50_000))

def on_loopback():
    (line,) = (line for line in open("/proc/self/net/dev") if "lo:" in line)
    return int(line.split(":")[1].split()[0])

def train(run):
    model = Net()
    model, optimizer = run.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1))
    before = on_loopback()
    for _ in range(40):
        optimizer.zero_grad()
        model(torch.randn(4, 500)).square().mean().backward()
        optimizer.step()
        run.log(weight=model.weight.sum())
    torch.distributed.barrier()
    run.log(on_loopback=on_loopback() - before)

results = fedcons.compare(train, {"ddp": "ddp", "ppcm": fedcons.optim.PPCM})
with open(f"results-{os.environ.get('RANK', 'alone')}.json", "w") as file:
    json.dump(results, file)
"""


@pytest.mark.slow
def test_a_plain_script_and_torchrun_give_the_same_race():
    Path("script.py").write_text(SCRIPT)
    printed = shell(sys.executable, "script.py").out
    printed += shell(*TORCHRUN, "--nproc-per-node", 4, "script.py").out
    assert printed.count("tensorboard --logdir logs/compare-") == 2
    found = [json.loads(path.read_text()) for path in Path().glob("results-*.json")]
    assert len(found) == 1 + 4
    for label in ("ddp", "ppcm"):
        assert len({(rows[label]["weight"], rows[label]["bytes_sent"]) for rows in found}) == 1


@pytest.mark.slow
def test_the_bytes_are_those_that_an_interface_counts(hosts):
    Path("script.py").write_text(SCRIPT)
    shell(*hosts.inside(0), sys.executable, "script.py")
    for row in json.loads(Path("results-alone.json").read_text()).values():
        assert row["bytes_sent"] == pytest.approx(row["on_loopback"], rel=0.02)
