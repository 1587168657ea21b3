"""Check that this checkout and another take the same steps, to the last bit.

    python -m benchmarks.same_results OTHER_CHECKOUT DATA_FOLDER

It runs every optimizer on the heart data or a coupled problem, and mini-batch loops under each
way of mixing, `min_agents` and a study's masks, in each checkout. Bits depend on the processor, so
a stored answer could not do this job. A run that differs only in its rounds or bytes is listed too.
"""

import contextlib
import copy
import hashlib
import io
import itertools
import json
import logging
import os
import socket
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
from fedcons.network.tls.identity import Key

AGENTS = 4
COSTS = "rounds", "bytes_sent"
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


def _loops(mixing, **group):
    """Yield each loop's name, and what makes its optimizer from the model."""
    methods = optim.PPCM, optim.WAGM, optim.ExtendMUSIC, optim.DPMM
    settings = [
        {},
        {"local_steps": 4, "compress": "int8", "topology": "line"},
        {"compress": "bf16", "match_ddp": False, "topology": "star"},
    ]
    if mixing == "all":
        settings.append({"local_steps": 2, "compress": "int4"})
    pairs = itertools.product(methods, LOCAL)
    if group:  # a run under min_agents is slow to start
        pairs = [(optim.PPCM, "adamw"), (optim.DPMM, "nesterov")]
    for (method, local), options in itertools.product(pairs, settings):
        options = {"mixing": mixing, **options, **group}
        name = f"{method.__name__}({local}, {options})"
        yield name, partial(_make, method, LOCAL[local], options)
    penalties = {"l1": 1e-3, "bounds": (-0.5, 0.5), "momentum": 0.5, "weight_decay": 0.01}
    for method, options in itertools.product(methods[:2] if group else methods, [{}, penalties]):
        options = {"lr": 0.02, "mixing": mixing, **options, **group}
        yield f"{method.__name__}(parameters, {options})", partial(_make, method, list, options)


def _make(method, local, options, model):
    whole = model if options["mixing"] == "all" else None
    return method(local(model.parameters()), model=whole, **options)


def _loop(make_optimizer, is_elastic):
    """Train with a bad batch, a late tensor, a copy, a resumption and loops of unequal length.

    Under `min_agents` there is only the bad batch, since the rest would depend on timing.
    """
    rank = torch.distributed.get_rank()
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(4, 160), nn.BatchNorm1d(160), nn.Tanh(), nn.Linear(160, 1))
    model[0].bias.requires_grad_(False)
    optimizer = make_optimizer(model)
    for step in range(24 if is_elastic else 24 + 30 * (rank == 1)):
        if step == 6 and not is_elastic:
            model[0].bias.requires_grad_()
        if step == 12 and not is_elastic:
            optimizer.load_state_dict(optimizer.state_dict())
        if step == 17 and not is_elastic:
            model, optimizer = copy.deepcopy((model, optimizer))
        x = torch.randn(16, 4) + rank
        loss = (model(x) - x.sum(1, keepdim=True)).square().mean() / 100
        optimizer.zero_grad()
        (loss * torch.inf if (rank, step) == (2, 9) else loss).backward()
        optimizer.step()
    optimizer.finish()
    own = b"".join(p.detach().numpy().tobytes() for p in model.parameters())
    if not is_elastic:
        optimizer.average(model)
    mean = b"".join(t.numpy().tobytes() for t in model.state_dict().values())
    found = {"steps": optimizer.steps, "disagreement": optimizer.disagreement}
    costs = {} if is_elastic else {key: getattr(optimizer, key) for key in COSTS}
    return {**found, **costs, "bits": _digest(own), "bits with buffers": _digest(mean)}


def _run_loops():
    """Run each kind of loop over gloo and under a study's masks. Returns every agent's results."""
    results = _spawn([*_loops("neighbours"), *_loops("all")], in_study=False, is_elastic=False)
    results |= _spawn(list(_loops("all")), in_study=True, is_elastic=False)
    for loop, in_study in itertools.product(_loops("all", min_agents=AGENTS), (False, True)):
        results |= _spawn([loop], in_study, is_elastic=True)
    return results


def _spawn(loops, in_study, is_elastic):
    def agent():
        logging.getLogger("fedcons").setLevel(logging.ERROR)
        if in_study:
            key = Path(folder, f"{torch.distributed.get_rank()}.key")
            fedcons.join(Path(folder, "study.yaml"), key)
        return [_loop(make, is_elastic) for _, make in loops]

    with tempfile.TemporaryDirectory() as folder:
        _write_study(folder)
        by_loop = zip(*fedcons.spawn(agent, AGENTS), strict=True)
    names = [name + (" in a study" if in_study else "") for name, _ in loops]
    return dict(zip(names, by_loop, strict=True))


def _write_study(folder):
    sites = {}
    for rank in range(AGENTS):
        key = Key.make()
        Path(folder, f"{rank}.key").write_bytes(key.pem)
        Path(folder, f"{rank}.crt").write_bytes(key.certify(str(rank)).pem)
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        sites[f"site{rank}"] = {"address": address, "certificate": f"{rank}.crt"}
    Path(folder, "study.yaml").write_text(json.dumps({"sites": sites}))


def _results(data):
    """Run everything, in the checkout that is the current folder."""
    for path in (fedcons.__file__, *fedcons.spawn(lambda: fedcons.__file__, agents=1)):
        if not Path(path).parents[1].samefile("."):
            sys.exit(f"{path} was imported, which is not the fedcons of {Path.cwd()}")
    results = {" ".join(words[-3:]): [_train(words)] for words in _commands(data)}
    return results | _run_loops()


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
    different = [n for n in ours if _without_costs(ours[n]) != _without_costs(theirs[n])]
    for name in ours:
        if ours[name] != theirs[name]:
            kind = "DIFFERENT" if name in different else "other costs"
            print(f"{kind}: {name}\n  here:  {ours[name]}\n  there: {theirs[name]}")
    print(f"{len(ours) - len(different)} of {len(ours)} runs have the same bits")
    return 1 if different else 0


def _without_costs(by_agent):
    return [{key: own[key] for key in own if key not in COSTS} for own in by_agent]


if __name__ == "__main__":
    if sys.argv[1] == "--write":
        Path(sys.argv[2]).write_text(json.dumps(_results(sys.argv[3])))
    else:
        sys.exit(main(*sys.argv[1:]))
