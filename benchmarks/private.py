"""Private training on Fashion-MNIST: one trusted party, shared noise, and a noise for each site.

It needs `opacus`, and the files of Debian's package dataset-fashion-mnist.
"""

import gzip
import json
import logging
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import fedcons
from benchmarks.harness import table
from fedcons.network.tls.identity import Key
from fedcons.optim import PPCM
from tests.network.tls.studies import free_ports

FOLDER = Path("/usr/share/datasets/fashion-mnist")
ROWS, BATCH, EPOCHS, DELTA, SEEDS = 4000, 512, 10, 1e-5, 8
#: Each site's rows. They are sorted by class, so a site has only a few classes.
SIZES = [200, 300, 400, 500, 500, 600, 700, 800]
#: Each ε, with the best of 0.5, 1, 2, 3, 4, 6 and 8 as the lr of Opacus on the pooled rows.
RATES = {1: 3.0, 3: 6.0}
#: The best of the first five, when Opacus adds as much noise as eight whole ones.
NOISIER_RATES = {1: 1.0, 3: 3.0}


def _read(part: str, rows: int) -> TensorDataset:
    """Read the first rows. They are scaled by constants, which no row has a part in."""

    def values(kind: str, header: int, width: int) -> torch.Tensor:
        with gzip.open(FOLDER / f"{part}-{kind}-ubyte.gz") as file:
            found = np.frombuffer(file.read(header + rows * width), np.uint8, offset=header)
        return torch.tensor(found)

    images = values("images-idx3", 16, 784).view(rows, 784) / 255 - 0.3
    return TensorDataset(images, values("labels-idx1", 8, 1).long())


def _start(lr: float, seed: int) -> tuple[nn.Module, torch.optim.SGD]:
    warnings.filterwarnings("ignore", "Full backward hook|Secure RNG|Optimal order")
    torch.manual_seed(seed)
    model = nn.Linear(784, 10)
    return model, torch.optim.SGD(model.parameters(), lr)


def _train(model: nn.Module, optimizer: torch.optim.Optimizer, loader: DataLoader) -> None:
    for _ in range(EPOCHS):
        for images, labels in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()


@torch.no_grad()
def _accuracy(model: nn.Module) -> float:
    images, labels = _read("t10k", 10_000).tensors
    return 100 * (model(images).argmax(1) == labels).float().mean().item()


def _pooled(epsilon: float, lr: float, seed: int) -> float:
    from opacus import PrivacyEngine

    model, sgd = _start(lr, seed)
    private = PrivacyEngine().make_private_with_epsilon(
        module=model,
        optimizer=sgd,
        data_loader=DataLoader(_read("train", ROWS), BATCH),
        target_epsilon=epsilon,
        target_delta=DELTA,
        epochs=EPOCHS,
        max_grad_norm=1.0,
    )
    _train(*private)
    return _accuracy(model)


def _site(is_study: bool, rates: list[tuple[float, float]]) -> list[list[float]]:
    """Return the accuracies at each pair of ε and lr. Every run has a budget of its own."""
    rank, rows = dist.get_rank(), _read("train", ROWS)
    own = Subset(rows, rows.tensors[1].argsort(stable=True).split(SIZES)[rank].tolist())
    if is_study:
        fedcons.join("study.yaml", f"{rank}.key")
    else:  # or each run would warn that it has no masks
        logging.getLogger("fedcons").setLevel(logging.ERROR)

    def run(epsilon: float, lr: float, seed: int) -> float:
        model, sgd = _start(lr, seed)
        model, optimizer, loader = fedcons.make_private(
            model,
            PPCM(sgd, model=model),
            DataLoader(own, BATCH // len(SIZES)),
            epsilon=epsilon,
            delta=DELTA,
            epochs=EPOCHS,
            max_grad_norm=1.0,
            ledger=f"{rank}-{is_study}-{epsilon}-{lr}-{seed}.ledger",
        )
        _train(model, optimizer, loader)
        if optimizer.masked != is_study or not epsilon - 0.02 < optimizer.epsilon() <= epsilon:
            raise SystemExit(f"masked is {optimizer.masked}, and ε is {optimizer.epsilon()}")
        return 0.0 if rank else _accuracy(model)

    return [[run(epsilon, lr, seed) for seed in range(SEEDS)] for epsilon, lr in rates]


def compare() -> None:
    """Each figure is the mean accuracy over the seeds, and its standard deviation."""
    sites = {}
    for rank, port in zip(range(len(SIZES)), free_ports(), strict=False):
        Path(f"{rank}.key").write_bytes((key := Key.make()).pem)
        Path(f"{rank}.crt").write_bytes(key.certify(str(rank)).pem)
        sites[f"site{rank}"] = {"certificate": f"{rank}.crt", "address": f"127.0.0.1:{port}"}
    Path("study.yaml").write_text(json.dumps({"sites": sites}))

    def row(name: str, runs: list[list[float]]) -> list[str]:
        return [name, *(f"{statistics.mean(a):.1f} ± {statistics.stdev(a):.1f}" for a in runs)]

    def rows() -> Iterator[list[str]]:
        rates = list(RATES.items())
        pooled = [[_pooled(*pair, seed) for seed in range(SEEDS)] for pair in rates]
        yield row("Opacus on the pooled rows", pooled)
        yield row("`make_private` in a study", fedcons.spawn(_site, len(SIZES), (True, rates))[0])
        rates = list(NOISIER_RATES.items())
        yield row("A whole noise at each site", fedcons.spawn(_site, len(SIZES), (False, rates))[0])

    table(" | ".join(["Training", *(f"ε = {epsilon}" for epsilon in RATES)]), rows())
