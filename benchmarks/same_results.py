"""Check that this checkout and another take the same steps, to the last bit.

    python -m benchmarks.same_results OTHER_CHECKOUT DATA_FOLDER

It runs every optimizer on the heart data or a coupled problem, and many mini-batch loops that mix
with neighbours, in each checkout. Bits depend on the processor, so a stored answer could not do
this job. It uses only the public API, which both checkouts have.
"""

import contextlib
import copy
import hashlib
import io
import itertools
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from torch import nn

import fedcons
from fedcons import optim
from fedcons.cli.main import run

SHARED = ["ppcm", "wagm", "extend_music", "dpmm", "newton", "lbfgs"]
BASELINES = ["dgd", "atc", "music", "fedavg", "gradient_tracking"]
COUPLED = ["dpmm", "tracking_admm", "pdc_admm", "iplux"]
LOCAL = {
    "adamw": partial(torch.optim.AdamW, lr=0.01),
    "adam with decay": partial(torch.optim.Adam, lr=0.01, weight_decay=0.1),
    "nesterov": partial(torch.optim.SGD, lr=0.01, momentum=0.9, nesterov=True),
}


def _digest(data):
    return hashlib.sha256(data).hexdigest()[:16]


def _commands(data):
    """Yield the words of each `fedcons train`."""
    heart = [f"data.files={data}/heart/processed.*.data", "data.positive=[1,2,3,4]"]
    for name in SHARED + BASELINES:
        yield [*heart, f"optimizer={name}"]
    for name in ("ppcm", "wagm", "extend_music"):
        yield [*heart, f"optimizer={name}", "optimizer.published=true"]
    for name in ("ppcm", "extend_music", "dpmm"):
        yield [*heart, f"optimizer={name}", "optimizer.lr=0.3"]
    for name in ("ppcm", "dpmm", "newton", "lbfgs"):
        yield [*heart, f"optimizer={name}", "model.l1=0.03", "topology=line"]
    for name in ("dpmm", "newton"):
        yield [*heart, f"optimizer={name}", "model.kind=svm"]
    yield [*heart, "optimizer=ppcm", "optimizer.step_length=optimal"]
    for name in COUPLED:
        yield ["data.dataset=coupled_logistic", f"optimizer={name}"]
    for name in ("dpmm", "iplux"):
        yield ["data.dataset=coupled_lasso", f"optimizer={name}"]


def _train(words):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        out = Path(folder, "run")
        run(["train", *words, "stop.max_steps=200", f"out={out}"])
        result = json.loads((out / "result.json").read_text())
        (answer,) = [path for path in out.glob("*.json") if path.stem in ("model", "solution")]
        costs = {key: result[key] for key in ("status", "steps", "rounds", "bytes_sent")}
        # Only the floats are compared, since a later format of the file may have more fields.
        floats = []
        json.loads(answer.read_text(), parse_float=floats.append)
        if not floats:
            sys.exit(f"{' '.join(words)} stored no number to compare")
        return {**costs, "bits": _digest(" ".join(floats).encode())}


def _loops():
    """Yield each loop's name, and what makes its optimizer from the parameters."""
    methods = optim.PPCM, optim.WAGM, optim.ExtendMUSIC, optim.DPMM
    settings = [
        {},
        {"local_steps": 4, "compress": "int8", "topology": "line"},
        {"compress": "bf16", "match_ddp": False, "topology": "star"},
    ]
    for method, local, options in itertools.product(methods, LOCAL, settings):
        name = f"{method.__name__}({local}, {options})"
        yield name, partial(_wrap, method, LOCAL[local], options)
    penalties = {"l1": 1e-3, "bounds": (-0.5, 0.5), "momentum": 0.5, "weight_decay": 0.01}
    for method, options in itertools.product(methods, [{}, penalties]):
        yield f"{method.__name__}(parameters, {options})", partial(method, lr=0.02, **options)


def _wrap(method, local, options, parameters):
    plain = local(parameters)
    try:
        return method(plain, mixing="neighbours", **options)
    except TypeError:  # a checkout that has no other way of mixing
        return method(plain, **options)


def _loop(make_optimizer):
    """Train with a bad batch, a late tensor, a copy, a resumption and loops of unequal length."""
    rank = torch.distributed.get_rank()
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 1))
    model[0].bias.requires_grad_(False)
    optimizer = make_optimizer(model.parameters())
    for step in range(24 + 30 * (rank == 1)):
        if step == 6:
            model[0].bias.requires_grad_()
        if step == 12:
            optimizer.load_state_dict(optimizer.state_dict())
        if step == 17:
            model, optimizer = copy.deepcopy((model, optimizer))
        x = torch.randn(16, 4) + rank
        loss = (model(x) - x.sum(1, keepdim=True)).square().mean() / 10
        optimizer.zero_grad()
        (loss * torch.inf if (rank, step) == (2, 9) else loss).backward()
        optimizer.step()
    optimizer.finish()
    own = b"".join(p.detach().numpy().tobytes() for p in model.parameters())
    optimizer.average(model)
    mean = b"".join(t.numpy().tobytes() for t in model.state_dict().values())
    costs = {key: getattr(optimizer, key) for key in ("steps", "rounds", "bytes_sent")}
    return {**costs, "disagreement": optimizer.disagreement, "bits": _digest(own + mean)}


def _results(data):
    """Run everything, in the checkout that is the current folder."""
    for path in (fedcons.__file__, *fedcons.spawn(lambda: fedcons.__file__, agents=1)):
        if not Path(path).parents[1].samefile("."):
            sys.exit(f"{path} was imported, which is not the fedcons of {Path.cwd()}")
    results = {" ".join(words[-3:]): _train(words) for words in _commands(data)}
    by_agent = fedcons.spawn(lambda: {name: _loop(make) for name, make in _loops()}, agents=4)
    return results | {name: [own[name] for own in by_agent] for name in by_agent[0]}


def _results_in(checkout, data):
    """Run this file in a process that imports the fedcons of that checkout."""
    with tempfile.NamedTemporaryFile("r") as file:
        words = [sys.executable, __file__, "--write", file.name, data]
        # The server that agents are forked from imports from the current folder first.
        environment = {**os.environ, "PYTHONPATH": checkout}
        done = subprocess.run(words, cwd=checkout, env=environment, capture_output=True)
        if done.returncode:
            sys.exit(done.stderr.decode())
        return json.load(file)


def main(other, data):
    data = os.path.abspath(data)
    ours = _results_in(str(Path(__file__).parents[1]), data)
    theirs = _results_in(os.path.abspath(other), data)
    different = [name for name in ours if ours[name] != theirs[name]]
    for name in different:
        print(f"{name}\n  here:  {ours[name]}\n  there: {theirs[name]}")
    print(f"{len(ours) - len(different)} of {len(ours)} runs are the same")
    return 1 if different else 0


if __name__ == "__main__":
    if sys.argv[1] == "--write":
        Path(sys.argv[2]).write_text(json.dumps(_results(sys.argv[3])))
    else:
        sys.exit(main(*sys.argv[1:]))
